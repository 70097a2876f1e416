/* A message that is accepted, in pieces of any size, is written on as one that reads the same. */
#include "tests/fuzz/fuzz.h"
#include "vmm/pool/web/flow.h"

static struct flow first, second;

static void on_head(struct http_reader *reader)
{
	struct flow *flow = container_of(reader, struct flow, reader);

	if (reader->kind == HTTP_KIND_REQUEST)
		flow_print(flow, "POST / HTTP/1.1\r\n");
	else
		flow_print(flow, "HTTP/1.1 %u %s\r\n", reader->status, reader->text);
	flow_put_fields(flow);
	flow_put_framing(flow, true);
	flow_print(flow, "\r\n");
}

static void on_body(struct http_reader *reader, const char *bytes, size_t size_bytes)
{
	flow_put_body(container_of(reader, struct flow, reader), bytes, size_bytes);
}

static void begin(struct flow *flow, enum http_kind kind)
{
	static const struct http_reader_ops ops = { on_head, on_body };

	memset(flow, 0, offsetof(struct flow, reader));
	http_reader_init(&flow->reader, kind, &ops);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size_bytes)
{
	struct fields input = { data, size_bytes };
	enum http_kind kind = take_number(&input, 1) % 3;
	size_t piece_bytes = take_number(&input, 1) ?: size_bytes;
	ssize_t taken = 0;

	begin(&first, kind);
	for (size_t at = 0; at < input.size_bytes && first.reader.phase != HTTP_ENDED;
	     at += taken) {
		taken = http_read(&first.reader, input.data + at,
				  MIN(piece_bytes, input.size_bytes - at));
		if (taken < 0) {
			require(first.reader.refusal >= 400 && first.reader.reason);
			return 0;
		}
	}
	if (first.reader.phase != HTTP_ENDED && first.reader.framing != HTTP_BY_CLOSING)
		return 0;
	flow_put_end(&first);
	/* Nothing here sends the output, so a body in many pieces may not fit. */
	if (first.overflowed)
		return 0;
	begin(&second, kind);
	taken = http_read(&second.reader, first.output, first.output_end);
	if (taken < 0 && second.reader.refusal == 431)
		return 0;
	require(taken == (ssize_t)first.output_end && second.reader.phase == HTTP_ENDED);
	require(second.body_bytes == first.body_bytes);
	return 0;
}
