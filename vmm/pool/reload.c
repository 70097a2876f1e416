/*
 * Changes a pool's snapshot. The old guests serve until the new ones are all ready, so a reload
 * that fails has changed nothing. Those that are busy then finish their requests, and end.
 */
#include "vmm/pool/internal.h"

static bool is_pinned(const char *path, const struct pin *pin)
{
	return pin->is_set || (url_is_registry(path) && strchr(path, '@'));
}

void pool_begin_reload(struct pool *pool, const char *path, struct pin pin,
		       struct qmp_request *request)
{
	struct pool_origin *origin;
	struct error err;

	if (pool->reload.request) {
		qmp_fail(request, "the pool is being reloaded already; wait until that is over");
		return;
	}
	if (!path && !pin.is_set)
		pin = pool->origin->chain.pin;
	path = path ?: pool->origin->path;
	if (is_pinned(pool->origin->path, &pool->origin->chain.pin) && !is_pinned(path, &pin)) {
		qmp_fail(
			request,
			"the pool's snapshot is pinned, so the new one must be too; give --digest, or a reference that has one");
		return;
	}
	origin = pool_origin_create(path, pin, pool->options, &err);
	if (!origin) {
		qmp_fail(request, "%s", err.message);
		return;
	}
	LIST_INSERT_HEAD(&pool->origins, origin, link);
	pool->reload = (struct reload){ .request = request, .origin = origin };
}

void pool_take_examination(struct pool *pool, const struct helper_result *result)
{
	struct reload *reload = &pool->reload;
	struct error err = result->err;

	reload->origin->facts = result->facts;
	reload->origin->has_cache = true;
	if (result->is_done && !pool_origin_settle(reload->origin, &err))
		reload->phase = RELOAD_SCOUTING;
	else
		snprintf(reload->failure, sizeof(reload->failure), "%s", err.message);
}

/* With --size 0, a guest that is waiting is replaced too, or else the next request would wait. */
static unsigned int wanted_guests(const struct pool *pool)
{
	if (pool->wakefulness == POOL_ASLEEP)
		return 0;
	return MAX(pool->options->size, !!pool->origin->guest_count);
}

/* They start one at a time, to leave the CPUs to the requests. */
bool pool_reload_wants_guest(const struct pool *pool)
{
	const struct reload *reload = &pool->reload;

	if (!reload->request || *reload->failure || pool->in_phase[GUEST_ON_TRIAL])
		return false;
	return reload->phase == RELOAD_SCOUTING ||
	       (reload->phase == RELOAD_STARTING &&
		pool->in_phase[GUEST_APPROVED] < wanted_guests(pool));
}

static void give_up(struct pool *pool, const char *cause)
{
	report("cannot reload: %s", cause);
	qmp_fail(pool->reload.request, "the pool keeps its old snapshot: %s", cause);
	pool_dismiss_idle(pool, pool->reload.origin);
	pool->stats.failed_reloads++;
	pool->reload = (struct reload){ 0 };
}

static void change_over(struct pool *pool)
{
	pool_dismiss_idle(pool, pool->origin);
	pool->origin = pool->reload.origin;
	pool_admit_approved(pool);
	pool->failures = 0;
	pool->back_off.due_ns = 0;
	pool->stats.reloads++;
	report("now serving %s", pool->origin->facts.name);
	qmp_return(pool->reload.request, NULL);
	pool->reload = (struct reload){ 0 };
}

void pool_update_reload(struct pool *pool)
{
	const struct reload *reload = &pool->reload;

	if (!reload->request)
		return;
	if (pool->stopping || pool->failed)
		give_up(pool, "it is stopping");
	else if (*reload->failure)
		give_up(pool, reload->failure);
	else if (reload->phase == RELOAD_STARTING && !pool->in_phase[GUEST_ON_TRIAL] &&
		 pool->in_phase[GUEST_APPROVED] >= wanted_guests(pool))
		change_over(pool);
}
