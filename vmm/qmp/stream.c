#include "vmm/qmp/stream.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "vmm/host/socket.h"

#define READ_BYTES	 (4 * KIB)
#define MAX_UNSENT_BYTES MIB

int qmp_stream_open(struct qmp_stream *stream, int fd, struct error *err)
{
	*stream = (struct qmp_stream){
		.fd = fd, .tokener = json_tokener_new(), .received_fd = -1, .fd_to_send = -1
	};
	return stream->tokener ? 0 : fail_errno(err, "cannot make a JSON parser");
}

void qmp_stream_close(struct qmp_stream *stream)
{
	if (stream->tokener)
		json_tokener_free(stream->tokener);
	buffer_free(&stream->input);
	buffer_free(&stream->output);
	close_if_open(stream->received_fd);
	close(stream->fd);
}

int qmp_stream_fill(struct qmp_stream *stream, struct error *err)
{
	void *room = buffer_reserve(&stream->input, READ_BYTES, err);
	ssize_t size_bytes;

	if (!room)
		return -1;
	size_bytes = socket_receive(stream->fd, room, READ_BYTES, &stream->received_fd);
	if (size_bytes < 0 && errno == ECONNRESET)
		return 0;
	if (size_bytes < 0)
		return errno == EAGAIN || errno == EINTR ?
			       1 :
			       fail_errno(err, "cannot read the socket");
	stream->input.size_bytes += size_bytes;
	return size_bytes > 0;
}

int qmp_stream_next(struct qmp_stream *stream, json_object **message, struct error *err)
{
	struct buffer *input = &stream->input;
	enum json_tokener_error problem;
	const uint8_t *line_end;
	size_t used;

	if (!input->size_bytes)
		return 0;
	*message = json_tokener_parse_ex(stream->tokener, (const char *)input->data,
					 input->size_bytes);
	problem = json_tokener_get_error(stream->tokener);
	used = json_tokener_get_parse_end(stream->tokener);
	if (problem == json_tokener_continue) {
		stream->message_bytes += input->size_bytes;
		input->size_bytes = 0;
		if (stream->message_bytes > QMP_MAX_MESSAGE_BYTES)
			return fail(err, EMSGSIZE, "a message may have at most %" PRIu64 " bytes",
				    QMP_MAX_MESSAGE_BYTES);
		return 0;
	}

	stream->message_bytes = 0;
	json_tokener_reset(stream->tokener);
	if (problem == json_tokener_success) {
		buffer_consume(input, used);
		return 1;
	}
	line_end = memchr(input->data + used, '\n', input->size_bytes - used);
	buffer_consume(input, line_end ? (size_t)(line_end + 1 - input->data) : input->size_bytes);
	return fail(err, EINVAL, "JSON parse error, %s", json_tokener_error_desc(problem));
}

int qmp_stream_flush(struct qmp_stream *stream, struct error *err)
{
	struct buffer *output = &stream->output;

	while (output->size_bytes) {
		ssize_t sent = socket_send(stream->fd, output->data, output->size_bytes,
					   &stream->fd_to_send);

		if (sent < 0 && errno == EAGAIN)
			break;
		if (sent < 0 && errno != EINTR)
			return fail_errno(err, "cannot write to the socket");
		buffer_consume(output, MAX(sent, 0));
	}
	return 0;
}

int qmp_stream_send(struct qmp_stream *stream, json_object *message, struct error *err)
{
	const char *text = json_object_to_json_string_ext(message, JSON_C_TO_STRING_NOSLASHESCAPE);

	if (stream->output.size_bytes > MAX_UNSENT_BYTES)
		return fail(err, ENOBUFS, "the other end of the socket has stopped reading");
	if (buffer_append(&stream->output, text, strlen(text), err) ||
	    buffer_append(&stream->output, "\r\n", 2, err))
		return -1;
	return qmp_stream_flush(stream, err);
}
