#include "vmm/session/service.h"

#include "vmm/agent/protocol.h"
#include "vmm/devices/virtio/vsock.h"
#include "vmm/host/detach.h"
#include "vmm/session/session.h"

/* The rest are left for commands. Further connections wait in the kernel. */
#define MAX_CONNECTIONS (VSOCK_MAX_CONNECTIONS - 32)

/* The agent of a guest that is booting is up before its server is. */
static uint16_t patience_s(const struct session *session)
{
	uint64_t age_s = (monotonic_ns() - session->timeline.start_ns) / NS_PER_S;

	if (session->machine->restored || age_s >= session->options.wait_s)
		return 0;
	return MIN(session->options.wait_s - age_s, UINT16_MAX);
}

int service_connect(struct session *session, int fd, uint16_t guest_port, struct error *err)
{
	struct agent_tunnel tunnel = { guest_port, patience_s(session) };

	return vsock_carry(session->machine, fd, AGENT_TUNNEL_PORT, &tunnel, sizeof(tunnel), err);
}

static void on_accepted(struct ports *ports, int fd, uint16_t guest_port)
{
	struct session *session = container_of(ports, struct session, service.ports);
	struct error ignored; /* the client sees a reset */

	service_connect(session, fd, guest_port, &ignored);
	service_update(session);
}

int service_open(struct session *session, struct error *err)
{
	struct service *service = &session->service;

	service->ports.accepted = on_accepted;
	if (session->options.detach) {
		service->detach_fd = detach_begin(err);
		if (service->detach_fd < 0)
			return -1;
	}
	return ports_open(&service->ports, &session->options.publish, &session->loop, err);
}

void service_close(struct session *session)
{
	ports_close(&session->service.ports);
	close_if_open(session->service.detach_fd);
}

bool service_is_ready(const struct session *session)
{
	const struct agent_task *task = &session->agent_task;

	return session->under_way && !session->machine->waking && !session->machine->ending &&
	       (!task->need || task->reached);
}

void service_update(struct session *session)
{
	const struct agent_task *task = &session->agent_task;
	struct service *service = &session->service;
	struct machine *machine = session->machine;
	bool ready = service_is_ready(session);

	/* A job's failure is told as the job ends. */
	if (!task->job && agent_task_has_failed_guest(task) && !machine->ending)
		machine_end(machine, ENDING_FAILURE, &task->error);
	if (service->ports.count)
		ports_set_accepting(&service->ports,
				    ready && vsock_count_clients(machine) < MAX_CONNECTIONS);
	if (ready && service->detach_fd >= 0) {
		if (!detach_finish(service->detach_fd, session->console.fd))
			machine_end(machine, ENDING_QUIT, NULL);
		service->detach_fd = -1;
	}
}
