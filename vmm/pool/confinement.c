#include "vmm/pool/confinement.h"

#include <stdlib.h>

#include "snapshot-format/storage/credentials.h"
#include "vmm/host/sandbox/landlock.h"
#include "vmm/host/sandbox/sandbox.h"

static bool has_user_net(const struct device_options *devices)
{
	for (unsigned int i = 0; i < devices->net_count; i++) {
		if (devices->nets[i].kind == NET_USER)
			return true;
	}
	return false;
}

/* A rule follows a file and not its name, so one that may be replaced needs its folder. */
static void allow_folder_of(struct landlock *landlock, const char *path)
{
	char real[PATH_MAX], folder[PATH_MAX];

	if (!path || !realpath(path, real))
		return;
	split_path(real, folder);
	landlock_allow(landlock, folder, LANDLOCK_READ_ALL);
}

/* Libraries are loaded, names resolved and servers' certificates checked as the guest runs. */
static void allow_network(struct landlock *landlock, const struct origin_facts *facts)
{
	static const char *const folders[] = { "/etc", "/lib", "/lib64", "/usr" };
	static const char *const files[] = { "AWS_CA_BUNDLE", "CURL_CA_BUNDLE", "SSL_CERT_FILE" };
	char credentials[PATH_MAX];

	for (size_t i = 0; i < ARRAY_SIZE(folders); i++)
		landlock_allow(landlock, folders[i], LANDLOCK_READ_ALL);
	allow_folder_of(landlock, "/etc/resolv.conf");
	landlock_allow(landlock, "/dev/urandom", LANDLOCK_READ_ONE); /* for libslirp */
	for (size_t i = 0; facts->is_remote && i < ARRAY_SIZE(files); i++)
		landlock_allow(landlock, variable(files[i]), LANDLOCK_READ_ONE);
	credentials_path(credentials);
	if (facts->is_in_s3)
		allow_folder_of(landlock, credentials);
}

int worker_confine(const struct pool_origin *origin, struct device_options *devices,
		   struct error *err)
{
	static const char *const facts_of_host[] = { "/proc/self", "/sys/devices/system/cpu",
						     "/sys/kernel/mm", "/sys/module" };
	const struct origin_facts *facts = &origin->facts;
	bool is_online = facts->is_remote || has_user_net(devices);
	struct landlock landlock;

	for (size_t slot = 0; slot < MAX_DISKS; slot++) {
		if (facts->saved_disks[slot].is_written &&
		    (devices->scratch_fds[slot] = temporary_file(err)) < 0)
			return -1;
	}
	if (landlock_begin(&landlock, err))
		return -1;
	landlock_allow(&landlock, "/dev/kvm", LANDLOCK_USE_DEVICE);
	landlock_allow(&landlock, "/dev/userfaultfd", LANDLOCK_USE_DEVICE);
	for (size_t i = 0; i < ARRAY_SIZE(facts_of_host); i++)
		landlock_allow(&landlock, facts_of_host[i], LANDLOCK_READ_ALL);
	for (size_t slot = 0; slot < MAX_DISKS; slot++)
		landlock_allow(&landlock, facts->saved_disks[slot].path, LANDLOCK_READ_ONE);
	if (is_online)
		allow_network(&landlock, facts);
	if (landlock_enter(&landlock, err) || sandbox_enter(&worker_filter, err))
		return -1;
	return is_online ? 0 : sandbox_enter(&offline_filter, err);
}
