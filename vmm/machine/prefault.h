/*
 * A page that the host has mapped still costs the guest an exit at its first touch, to fill KVM's
 * own page tables. To fill those ahead, for many pages in one call, costs a fraction of that.
 */
#pragma once

#include "snapshot-format/layout/hot.h"

/* The guest stands still meanwhile, so unasked we map no more than a request is likely to use. */
#define MAX_UNASKED_PAGES (256 * MIB / PAGE_BYTES)

struct ram;
struct vcpu;

/* Waits for the hot set, and maps it in this process, which takes no help from KVM. */
void prefault_host(struct ram *ram);

/*
 * For a vCPU that is parked: gives the written pages of some batches memory of their own, and has
 * KVM map the touched ones if it can. After a failure the guest must not run.
 */
int prefault_for_writing(struct vcpu *vcpu, const struct hot_set *pages, struct error *err);

/* Before the guest starts: waits for the hot set, and maps all of it. Fails if KVM cannot. */
int prefault_wait(struct vcpu *vcpu, struct error *err);

/*
 * For any thread: has the first vCPU map what has come in of the hot set, before it goes on. For a
 * private guest to wait for all of that would save few faults, and be no faster.
 */
void prefault_request(struct ram *ram);

/*
 * For a vCPU's own thread, between two runs: does so. It waits for nothing, and yields to a hold.
 */
void prefault_poll(struct vcpu *vcpu);
