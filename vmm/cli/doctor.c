#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "restore/uffd.h"
#include "vmm/cli/cli.h"
#include "vmm/host/sandbox/landlock.h"
#include "vmm/host/setting.h"
#include "vmm/libvirt/setup.h"
#include "vmm/machine/kvm.h"

static const char help[] =
	"Usage: thaw doctor [--libvirt]\n"
	"\n"
	"Says what this host offers, and how to get what it lacks. Exits with 1 if it cannot run and\n"
	"restore guests. The commands that work on files need none of this.\n"
	"\n"
	"  --libvirt   also exit with 1 unless qemu:///system is set up to run this thaw\n"
	"\n"
	"Example:\n"
	"  thaw doctor\n";

static bool note(const char *subject, bool present, const char *if_so, const char *if_not)
{
	printf("%-8s %-13s %s\n", present ? "ok" : "note", subject, present ? if_so : if_not);
	return present;
}

static bool need(const char *subject, bool present, const char *if_so, const char *if_not)
{
	printf("%-8s %-13s %s\n", present ? "ok" : "MISSING", subject, present ? if_so : if_not);
	return present;
}

static bool check_kvm(void)
{
	struct error err;
	int kvm = kvm_open(&err);
	int vm = kvm < 0 ? -1 : kvm_call(kvm, KVM_CREATE_VM, 0, &err);
	bool usable = vm >= 0 && !kvm_check_hardware(&err);

	if (need("KVM", usable, "/dev/kvm can create a VM", err.message))
		note("TSC scaling", kvm_capability(kvm, KVM_CAP_TSC_CONTROL),
		     "snapshots may come from hosts with another clock rate",
		     "this CPU has none, so snapshots must come from hosts with the same clock rate");
	close_if_open(vm);
	close_if_open(kvm);
	return usable;
}

static bool check_userfaultfd(void)
{
	struct error err;
	struct uffd uffd;
	bool opened = !uffd_open(&uffd, UFFD_FEATURE_POISON | UFFD_FEATURE_WP_ASYNC, &err);

	if (need("userfaultfd", opened, uffd.origin, err.message)) {
		note("bad pages", uffd.features & UFFD_FEATURE_POISON, "UFFDIO_POISON",
		     "no UFFDIO_POISON before Linux 6.6; a fallback gives guests the same machine check");
		note("diffs", uffd.features & UFFD_FEATURE_WP_ASYNC,
		     "asynchronous write protection",
		     "no asynchronous write protection before Linux 6.7; KVM's dirty log does the job");
		uffd_close(&uffd);
	}
	return opened;
}

static bool check_memory(void)
{
	static const char huge[] = "/sys/kernel/mm/transparent_hugepage/enabled";
	static const char shared[] = "/sys/kernel/mm/transparent_hugepage/shmem_enabled";

	note("overcommit", !setting_has("/proc/sys/vm/overcommit_memory", "2"),
	     "guest RAM costs only what is used",
	     "all guest RAM is reserved at once; run 'sudo sysctl vm.overcommit_memory=0'");
	note("huge pages", setting_has(huge, "[always]") || setting_has(huge, "[madvise]"),
	     "booted guests get them",
	     "guests boot faster with 'madvise' in /sys/kernel/mm/transparent_hugepage/enabled");
	note("huge cache", !access(shared, F_OK) && !setting_has(shared, "[deny]"),
	     "'thaw cache --fill' can make huge pages",
	     "a filled cache is mapped in small pages, which is slower; it needs anything but 'deny' in /sys/kernel/mm/transparent_hugepage/shmem_enabled");
	return need(
		"page map", !access("/proc/self/pagemap", R_OK), "saves skip unused RAM",
		"saving needs /proc/self/pagemap; mount /proc, on a kernel with CONFIG_PROC_PAGE_MONITOR");
}

static void check_confinement(void)
{
	int version = landlock_version();
	char text[128];

	note("seccomp", prctl(PR_GET_SECCOMP) >= 0, "limits the system calls of every VM",
	     "this kernel has none, so VMs run only with --no-seccomp");
	snprintf(text, sizeof(text), "version %d limits the files that a pool's guests can open",
		 version);
	note("Landlock", version, text,
	     "a pool's guests can open all your files, and change the shared cache; add landlock to the kernel's lsm= list");
}

static bool has_cgroup2_without(const char *option)
{
	FILE *mounts = setmntent("/proc/self/mounts", "re");
	const struct mntent *entry;
	bool found = false;

	while (mounts && (entry = getmntent(mounts)))
		found |= !strcmp(entry->mnt_type, "cgroup2") && !hasmntopt(entry, option);
	if (mounts)
		endmntent(mounts);
	return found;
}

/* Each of these makes the creation of a VM wait for every CPU, which takes milliseconds. */
static void check_start_up(const char *release)
{
	/* Since then, KVM's thread for each VM starts out in the right cgroup. */
	bool moves_thread = strverscmp(release, "6.13") < 0 &&
			    !setting_has("/sys/module/kvm/parameters/nx_huge_pages", "never");

	note("cgroups", !moves_thread || !has_cgroup2_without("favordynmods"),
	     "do not slow the creation of a VM",
	     "each new VM may wait tens of milliseconds for them; run 'sudo mount -o remount,favordynmods /sys/fs/cgroup', or on a CPU that has no iTLB multihit flaw boot with kvm.nx_huge_pages=never");
	note("RCU", !setting_has("/sys/kernel/rcu_normal", "1"), "KVM may use short grace periods",
	     "each new VM waits for full grace periods; run 'echo 0 | sudo tee /sys/kernel/rcu_normal'");
	if (setting_has("/sys/module/kvm/parameters/enable_virt_at_load", "N"))
		note("KVM's start", false, NULL,
		     "a VM that finds no other running turns virtualization on for every CPU; boot without kvm.enable_virt_at_load=0");
}

static int run(const struct command *command, int argc, char **argv)
{
	bool libvirt = false;
	const struct argument table[] = { { "libvirt", .flag = &libvirt }, { 0 } };
	int status = cli_parse(command, argc, argv, table);
	struct utsname system = { 0 };
	bool usable;

	if (status != CLI_GO_ON)
		return status;
	note("Linux", !uname(&system), system.release, "of unknown version");
	usable = check_kvm();
	usable &= check_userfaultfd();
	usable &= check_memory();
	check_confinement();
	check_start_up(system.release);
	usable &= setup_check(libvirt ? need : note) || !libvirt;
	return usable ? EXIT_SUCCESS : EXIT_FAILURE;
}

const struct command doctor_command = { "doctor", "say what this host offers and lacks", help,
					run };
