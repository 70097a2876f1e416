/*
 * A page that the host has mapped still costs the guest an exit at its first touch, to fill KVM's
 * own page tables. To fill those ahead, for many pages in one call, costs a fraction of that.
 */
#pragma once

#include "snapshot-format/base/window.h"

/* The guest stands still meanwhile, so unasked we map no more than a request is likely to use. */
#define MAX_UNASKED_PAGES (256 * MIB / PAGE_BYTES)

struct ram;
struct vcpu;

/* Waits for the hot set, and maps it in this process, which takes no help from KVM. */
void prefault_host(struct ram *ram);

/* For a vCPU that is parked: gives pages memory of their own, and has KVM map them if it can. */
void prefault_for_writing(struct vcpu *vcpu, const struct page_set *pages);

/* Before the guest starts: waits for the hot set, and maps all of it. Fails if KVM cannot. */
int prefault_wait(struct vcpu *vcpu, struct error *err);

/*
 * For a vCPU's own thread, between two runs: maps the hot set if that has come in since the last
 * call. It waits for nothing, and gives way to a hold.
 */
void prefault_poll(struct vcpu *vcpu);
