#include "vmm/machine/x86/msr.h"

#include <string.h>

#include "vmm/host/report.h"
#include "vmm/machine/machine.h"

#define MAX_MSRS     1024
#define MAX_PER_CALL 255

struct msr_range {
	uint32_t first, count;
};

/* Laid out as struct kvm_msrs. */
struct msr_batch {
	uint32_t count, padding;
	struct kvm_msr_entry entries[MAX_PER_CALL];
};

/* KVM emulates these, and leaves them out of its list of what to save. */
static const struct msr_range unlisted[] = {
	{ MSR_TSX_CTRL, 1 },	 /* before 6.4 */
	{ 0x200, 16 },		 /* variable MTRRs */
	{ 0x250, 1 },		 /* fixed MTRRs */
	{ 0x258, 2 },		 /* */
	{ 0x268, 8 },		 /* */
	{ MSR_MTRR_DEFAULT, 1 }, /* */
	{ MSR_MC0_CTL, MCE_BANKS * 4 },
};

/* A guest may set these, to no effect that is worth saving. */
static const struct msr_range unsaved[] = {
	{ 0x1d9, 1 },	   /* branch tracing */
	{ 0x1db, 4 },	   /* the last branches that it saw */
	{ 0xc0010114, 1 }, /* AMD's lock on nested guests */
	{ 0xc0010140, 2 }, /* AMD's list of errata */
};

/* KVM lists these, and they belong to features that cpuid.c does not offer. */
static const struct msr_range unused[] = {
	{ 0x9e, 1 },	       /* system management mode */
	{ 0xc1, 8 },	       /* counters */
	{ 0x186, 8 },	       /* their events */
	{ 0x309, 4 },	       /* fixed counters */
	{ 0x345, 1 },	       /* their capabilities */
	{ 0x38d, 4 },	       /* their controls */
	{ 0x3f1, 2 },	       /* sampling */
	{ 0x480, 0x20 },       /* VMX */
	{ 0x560, 0x30 },       /* processor trace */
	{ 0x600, 1 },	       /* debug store */
	{ 0x6a0, 9 },	       /* shadow stacks */
	{ 0x40000000, 0x200 }, /* Hyper-V */
	{ 0xc0000104, 1 },     /* TSC ratio of nested guests */
	{ 0xc0000300, 4 },     /* AMD's counter controls */
	{ 0xc0010000, 8 },     /* AMD's counters */
	{ 0xc0010200, 12 },    /* and more of them */
};

/* Gets or sets registers in order. Returns how many came before the first that KVM refused. */
static size_t transfer(const struct vcpu *vcpu, unsigned long command,
		       struct kvm_msr_entry *entries, size_t count)
{
	struct msr_batch batch;
	size_t done = 0;

	while (done < count) {
		int result;

		batch.count = MIN(count - done, MAX_PER_CALL);
		batch.padding = 0;
		memcpy(batch.entries, entries + done, batch.count * sizeof(*entries));
		result = ioctl(vcpu->fd, command, &batch);
		if (result <= 0)
			break;
		memcpy(entries + done, batch.entries, result * sizeof(*entries));
		done += result;
	}
	return done;
}

bool msr_read(const struct vcpu *vcpu, uint32_t index, uint64_t *value)
{
	struct kvm_msr_entry entry = { .index = index };
	bool known = transfer(vcpu, KVM_GET_MSRS, &entry, 1);

	*value = entry.data;
	return known;
}

bool msr_write(const struct vcpu *vcpu, uint32_t index, uint64_t value)
{
	struct kvm_msr_entry entry = { .index = index, .data = value };

	return transfer(vcpu, KVM_SET_MSRS, &entry, 1);
}

static bool is_among(const struct msr_range *ranges, size_t count, uint32_t index)
{
	for (size_t i = 0; i < count; i++) {
		if (index - ranges[i].first < ranges[i].count)
			return true;
	}
	return false;
}

static bool is_unused(uint32_t index)
{
	return is_among(unused, ARRAY_SIZE(unused), index);
}

static int list_ranges(const struct msr_range *ranges, size_t range_count,
		       struct kvm_msr_entry *entries)
{
	int count = 0;

	for (size_t i = 0; i < range_count; i++) {
		for (uint32_t n = 0; n < ranges[i].count; n++)
			entries[count++].index = ranges[i].first + n;
	}
	return count;
}

/* Lists the registers in the order in which to restore them. Returns their number. */
static int list_msrs(int kvm_fd, struct kvm_msr_entry *entries, struct error *err)
{
	struct {
		uint32_t count;
		uint32_t indices[MAX_MSRS / 2];
	} listed = { .count = ARRAY_SIZE(listed.indices) };
	int count = 0;

	if (kvm_call(kvm_fd, KVM_GET_MSR_INDEX_LIST, &listed, err))
		return -1;
	for (uint32_t i = 0; i < listed.count; i++) {
		if (!is_unused(listed.indices[i]) && listed.indices[i] != MSR_TSC_DEADLINE)
			entries[count++].index = listed.indices[i];
	}
	count += list_ranges(unlisted, ARRAY_SIZE(unlisted), entries + count);
	/* A deadline is a time on the TSC, so it means nothing until that has been set. */
	entries[count++].index = MSR_TSC_DEADLINE;
	return count;
}

static const struct kvm_msr_entry *find_saved(struct saved_state *saved, unsigned int vcpu_index,
					      uint32_t index)
{
	struct error ignored;
	size_t count;
	const struct kvm_msr_entry *entries = state_get_array(
		saved, "msrs", vcpu_index, sizeof(*entries), MAX_MSRS, &count, &ignored);

	for (size_t i = 0; entries && i < count; i++) {
		if (entries[i].index == index)
			return &entries[i];
	}
	return NULL;
}

uint64_t msrs_saved_tsc(struct saved_state *saved)
{
	const struct kvm_msr_entry *entry = find_saved(saved, 0, MSR_TSC);

	return entry ? entry->data : 0;
}

/* A register that cannot be read is one that this guest does not have. Returns the bytes left. */
static size_t read_known(const struct vcpu *vcpu, struct kvm_msr_entry *entries, size_t count)
{
	size_t done = 0;

	while ((done += transfer(vcpu, KVM_GET_MSRS, entries + done, count - done)) < count)
		memmove(entries + done, entries + done + 1, (--count - done) * sizeof(*entries));
	return count * sizeof(*entries);
}

int msrs_save(const struct vcpu *vcpu, struct buffer *state, struct error *err)
{
	struct kvm_msr_entry entries[MAX_MSRS] = { 0 };
	int count = list_msrs(vcpu->machine->kvm_fd, entries, err);

	if (count < 0)
		return -1;
	return state_put(state, "msrs", vcpu->index, entries, read_known(vcpu, entries, count),
			 err);
}

int msrs_read_omitted(const struct vcpu *vcpu, struct saved_state *saved, struct buffer *omitted,
		      struct error *err)
{
	struct kvm_msr_entry entries[MAX_MSRS] = { 0 };
	int count = list_msrs(vcpu->machine->kvm_fd, entries, err), left = 0;

	if (count < 0)
		return -1;
	count += list_ranges(unsaved, ARRAY_SIZE(unsaved), entries + count);
	for (int i = 0; i < count; i++) {
		for (unsigned int n = 0; n < vcpu->machine->model.vcpu_count; n++) {
			if (!find_saved(saved, n, entries[i].index)) {
				entries[left++] = entries[i];
				break;
			}
		}
	}
	return buffer_append(omitted, entries, read_known(vcpu, entries, left), err);
}

static bool holds(const struct vcpu *vcpu, const struct kvm_msr_entry *entry)
{
	uint64_t value;

	return msr_read(vcpu, entry->index, &value) && value == entry->data;
}

/* KVM logs even a harmless write to some of them, so only those that have changed are written. */
int msrs_put_back(const struct vcpu *vcpu, const struct buffer *omitted, struct error *err)
{
	const struct kvm_msr_entry *entries = (const void *)omitted->data;

	for (size_t i = 0; i < omitted->size_bytes / sizeof(*entries); i++) {
		const struct kvm_msr_entry *entry = &entries[i];

		if (holds(vcpu, entry))
			continue;
		msr_write(vcpu, entry->index, entry->data);
		if (is_among(unsaved, ARRAY_SIZE(unsaved), entry->index) && !holds(vcpu, entry))
			return fail(
				err, ENOTSUP,
				"the guest has changed MSR %#x in a way that KVM cannot undo; restore it again",
				entry->index);
	}
	return 0;
}

/*
 * KVM takes a TSC within a second of the last one written to mean "the same", which keeps the vCPUs
 * in step. Older kernels count the 0 of a new vCPU as written, and so would ignore the TSC of a
 * guest that was saved in its first second. Write one that is far from both.
 */
static void unsettle_tsc(const struct vcpu *vcpu, uint64_t wanted)
{
	msr_write(vcpu, MSR_TSC, wanted + (UINT64_C(1) << 40));
}

/*
 * To load a vCPU is to touch its memory, so the first one's TSC may be more than that second ahead
 * by now. The others take theirs from it.
 */
static uint64_t prepare_tsc(const struct vcpu *vcpu, uint64_t wanted)
{
	uint64_t now;

	if (vcpu->index)
		return msr_read(&vcpu->machine->vcpus[0], MSR_TSC, &now) ? now : wanted;
	unsettle_tsc(vcpu, wanted);
	return wanted;
}

bool msr_write_tsc(const struct vcpu *vcpu, uint64_t value)
{
	return msr_write(vcpu, MSR_TSC, prepare_tsc(vcpu, value));
}

static bool is_told_of_flaws(const struct vcpu *vcpu)
{
	return cpuid_get(&vcpu->machine->cpuid, LEAF_MORE_FEATURES, 0).edx & 1 << 29;
}

/*
 * KVM gives up these with values of its own, even for a guest that cannot know of them. Linux 6.13
 * and later then refuse the first, and a CPU that does not have it the second.
 */
static bool is_hidden(const struct vcpu *vcpu, uint32_t index)
{
	return (index == MSR_CPU_FLAWS || index == MSR_TSX_CTRL) && !is_told_of_flaws(vcpu);
}

/* KVM takes any value. This cannot be a refusal, since newer kernels know of more flaws. */
static void warn_of_flaws(const struct vcpu *vcpu, uint64_t saved)
{
	const uint64_t not_immunities = 0x8000c;
	uint64_t here;

	if (is_told_of_flaws(vcpu) && msr_read(vcpu, MSR_CPU_FLAWS, &here) &&
	    saved & ~here & ~not_immunities)
		report("the guest believes that its CPU is free of flaws that this one may have, and may not guard against them; take the snapshot on a host like this one");
}

/* Returns how many are left. A snapshot may not turn on what no guest is offered. */
static size_t prepare_entries(const struct vcpu *vcpu, struct kvm_msr_entry *entries, size_t count)
{
	size_t kept = 0;

	for (struct kvm_msr_entry *entry = entries; entry < entries + count; entry++) {
		if (entry->index == MSR_TSC)
			entry->data = prepare_tsc(vcpu, entry->data);
		else if (entry->index == MSR_CPU_FLAWS && !vcpu->index && !vcpu->machine->restored)
			warn_of_flaws(vcpu, entry->data);
		if (!is_unused(entry->index))
			entries[kept++] = *entry;
	}
	return kept;
}

int msrs_load(const struct vcpu *vcpu, struct saved_state *saved, struct error *err)
{
	size_t count, done = 0;
	struct kvm_msr_entry entries[MAX_MSRS];
	const void *stored = state_get_array(saved, "msrs", vcpu->index, sizeof(*entries), MAX_MSRS,
					     &count, err);

	if (!stored)
		return -1;
	memcpy(entries, stored, count * sizeof(*entries));
	count = prepare_entries(vcpu, entries, count);
	while ((done += transfer(vcpu, KVM_SET_MSRS, entries + done, count - done)) < count) {
		const struct kvm_msr_entry *refused = &entries[done++];
		uint64_t value;

		/* No matter if it has that value anyway, or is missing here and was not in use. */
		if (!is_hidden(vcpu, refused->index) &&
		    refused->data != (msr_read(vcpu, refused->index, &value) ? value : 0))
			return fail(
				err, ENOTSUP,
				"this host cannot set MSR %#x to %#llx, as the snapshot needs; restore it on a host like the one it came from",
				refused->index, refused->data);
	}
	return 0;
}
