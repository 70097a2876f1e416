/*
 * A generator for OpenSSL that keeps nothing, and asks the kernel each time. So there
 * is nothing to reseed in a clone. It links with no library, to load beside any C library.
 */
#include <dlfcn.h>
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <openssl/core_dispatch.h>
#include <openssl/core_names.h>
#include <openssl/evp.h>

#define STRENGTH_BITS	  256
#define MAX_REQUEST_BYTES 65536

/* OpenSSL wants a context that is not NULL. */
static void *new_context(void *provider, void *parent, const OSSL_DISPATCH *parents_calls)
{
	static char nothing;

	return &nothing;
}

static void free_context(void *context)
{
}

static int instantiate(void *context, unsigned int strength, int resists_prediction,
		       const unsigned char *text, size_t text_bytes, const OSSL_PARAM params[])
{
	return strength <= STRENGTH_BITS;
}

static int agree(void *context)
{
	return 1;
}

static int generate(void *context, unsigned char *out, size_t size_bytes, unsigned int strength,
		    int resists_prediction, const unsigned char *extra, size_t extra_bytes)
{
	for (size_t done = 0; done < size_bytes;) {
		long got = syscall(SYS_getrandom, out + done, size_bytes - done, 0);

		if (got < 0 && errno != EINTR)
			return 0;
		done += got < 0 ? 0 : got;
	}
	return strength <= STRENGTH_BITS;
}

static void clear_seed(void *context, unsigned char *seed, size_t size_bytes)
{
	for (volatile unsigned char *byte = seed; seed && byte < seed + size_bytes; byte++)
		*byte = 0;
	free(seed);
}

/* For a generator that a program makes, with ours as its parent. */
static size_t get_seed(void *context, unsigned char **seed, int entropy_bits, size_t min_bytes,
		       size_t max_bytes, int resists_prediction, const unsigned char *extra,
		       size_t extra_bytes)
{
	size_t size_bytes = (entropy_bits + 7) / 8;

	size_bytes = size_bytes < min_bytes ? min_bytes : size_bytes;
	size_bytes = size_bytes > max_bytes ? max_bytes : size_bytes;
	*seed = malloc(size_bytes);
	if (*seed && generate(context, *seed, size_bytes, 0, 0, NULL, 0))
		return size_bytes;
	clear_seed(context, *seed, size_bytes);
	*seed = NULL;
	return 0;
}

static void set_number(OSSL_PARAM *param, const char *key, uint32_t value)
{
	if (strcmp(param->key, key) != 0 || !param->data || param->data_size < sizeof(value))
		return;
	memset(param->data, 0, param->data_size);
	memcpy(param->data, &value, sizeof(value));
	param->return_size = param->data_size;
}

static int get_params(void *context, OSSL_PARAM params[])
{
	for (OSSL_PARAM *param = params; param && param->key; param++) {
		set_number(param, OSSL_RAND_PARAM_STATE, EVP_RAND_STATE_READY);
		set_number(param, OSSL_RAND_PARAM_STRENGTH, STRENGTH_BITS);
		set_number(param, OSSL_RAND_PARAM_MAX_REQUEST, MAX_REQUEST_BYTES);
	}
	return 1;
}

#define CALL(name, function)                                 \
	{                                                    \
		OSSL_FUNC_##name, (void (*)(void))(function) \
	}

static const OSSL_DISPATCH generator[] = {
	CALL(RAND_NEWCTX, new_context),	       CALL(RAND_FREECTX, free_context),
	CALL(RAND_INSTANTIATE, instantiate),   CALL(RAND_UNINSTANTIATE, agree),
	CALL(RAND_GENERATE, generate),	       CALL(RAND_ENABLE_LOCKING, agree),
	CALL(RAND_GET_CTX_PARAMS, get_params), CALL(RAND_GET_SEED, get_seed),
	CALL(RAND_CLEAR_SEED, clear_seed),     { 0 },
};

/* It goes by the name of the generator that OpenSSL asks for, so that either of them will do. */
static const OSSL_ALGORITHM *query(void *provider, int operation, int *is_uncacheable)
{
	static const OSSL_ALGORITHM generators[] = {
		{ "CTR-DRBG", "provider=thaw", generator, "the kernel's getrandom" },
		{ 0 },
	};

	*is_uncacheable = 0;
	return operation == OSSL_OP_RAND ? generators : NULL;
}

static int describe(void *provider, OSSL_PARAM params[])
{
	for (OSSL_PARAM *param = params; param && param->key; param++)
		set_number(param, OSSL_PROV_PARAM_STATUS, 1);
	return 1;
}

int OSSL_provider_init(const OSSL_CORE_HANDLE *core, const OSSL_DISPATCH *offered,
		       const OSSL_DISPATCH **calls, void **provider)
{
	static const OSSL_DISPATCH own[] = {
		CALL(PROVIDER_QUERY_OPERATION, query),
		CALL(PROVIDER_GET_PARAMS, describe),
		{ 0 },
	};

	*calls = own;
	*provider = NULL;
	return 1;
}

/* OpenSSL 1 has no providers. It loads us as a module of its configuration, and takes a method. */

#pragma weak dladdr
#pragma weak dlopen
#pragma weak dlsym

static int draw(unsigned char *out, int size_bytes)
{
	return size_bytes >= 0 && generate(NULL, out, size_bytes, 0, 0, NULL, 0);
}

static int succeed(void)
{
	return 1;
}

/* The library has a function of that name too, with another type. */
int init_module(void *module, const void *config) __asm__("OPENSSL_init");

int init_module(void *module, const void *config)
{
	static const struct {
		int (*seed)(void), (*bytes)(unsigned char *, int), (*clean_up)(void);
		int (*add)(void), (*weak_bytes)(unsigned char *, int), (*status)(void);
	} method = { succeed, draw, succeed, succeed, draw, succeed };
	int (*set_method)(const void *method);
	Dl_info caller;

	/*
	 * A process may have several copies of the library. That of a program has no name to open.
	 */
	if (!dladdr || !dladdr(__builtin_return_address(0), &caller))
		return 1;
	set_method =
		dlsym(dlopen(caller.dli_fname, RTLD_LAZY | RTLD_NOLOAD), "RAND_set_rand_method");
	if (set_method)
		set_method(&method);
	return 1;
}
