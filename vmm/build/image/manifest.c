/*
 * A descriptor's media type is not trusted to say what a blob is, since builders mix Docker's names
 * with OCI's. An index is what has "manifests", and a layer's compression is in its bytes.
 */
#include "vmm/build/image/manifest.h"

#include <stdio.h>
#include <string.h>

#define MAX_INDEX_DEPTH	  8
#define MAX_INDEX_READS	  1024
#define BLOB_PATH_BYTES	  160
#define DIGEST_TEXT_BYTES 72
#define REFERENCE_NAME	  "org.opencontainers.image.ref.name"
#define UNFIT		  INT_MAX

struct search {
	struct saved *saved;
	const struct wanted_image *wanted;
	unsigned int reads;
	char others[256];     /* the platforms that were passed over */
	struct error absence; /* has a code if an image that would suit is not there */
};

/* An image's manifest, and how well its platform suits: the lower the better. */
struct choice {
	json_object *json;
	int rank;
};

static void add_to_list(char *list, size_t room_bytes, const char *text)
{
	size_t used = strlen(list);

	if (*text && !strstr(list, text))
		snprintf(list + used, room_bytes - used, "%s%s", used ? ", " : "", text);
}

static int host_level(void)
{
	if (!__builtin_cpu_supports("sse4.2") || !__builtin_cpu_supports("popcnt"))
		return 1;
	if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("bmi2") ||
	    !__builtin_cpu_supports("fma"))
		return 2;
	return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
			       __builtin_cpu_supports("avx512vl") ?
		       4 :
		       3;
}

/* The plainest variant is the best, since its snapshot restores on the most hosts. */
static int rank_of(json_object *platform, enum cpu_level cpu_level)
{
	const char *architecture = json_text_of(platform, "architecture"),
		   *variant = json_text_of(platform, "variant");
	int limit = cpu_level ? MIN(host_level(), (int)cpu_level - CPU_V2 + 2) : host_level();

	if (strcmp(json_text_of(platform, "os"), "linux") != 0 ||
	    (strcmp(architecture, "amd64") != 0 && strcmp(architecture, "x86_64") != 0))
		return UNFIT;
	/* Podman on an ARM host leaves its own variant, v8, on an image for amd64. */
	if (variant[0] != 'v' || variant[1] < '2' || variant[1] > '4' || variant[2])
		return 1;
	return variant[1] - '0' <= limit ? variant[1] - '0' : UNFIT;
}

static struct shown name_platform(json_object *platform)
{
	const char *variant = json_text_of(platform, "variant");
	char text[64];

	snprintf(text, sizeof(text), "%s/%s%s%s", json_text_of(platform, "os"),
		 json_text_of(platform, "architecture"), *variant ? "/" : "", variant);
	return show(text);
}

static int refuse_platform(const char *name, const char *platforms, struct error *err)
{
	return fail(
		err, ENOEXEC,
		"%s is an image for %s, and thaw runs linux/amd64, in a variant that the guest's CPU has; build or pull it with --platform linux/amd64",
		name, platforms);
}

int manifest_check_platform(json_object *config, const char *name, enum cpu_level cpu_level,
			    struct error *err)
{
	return rank_of(config, cpu_level) == UNFIT ?
		       refuse_platform(name, name_platform(config).text, err) :
		       0;
}

const char *manifest_best_variant(json_object *index, enum cpu_level cpu_level)
{
	json_object *list = json_member(index, "manifests"), *best = NULL;

	for (size_t i = 0; i < json_length(list); i++) {
		json_object *platform = json_member(json_object_array_get_idx(list, i), "platform");

		if (rank_of(platform, cpu_level) < rank_of(best, cpu_level))
			best = platform;
	}
	return *json_text_of(best, "variant") ? json_text_of(best, "variant") : NULL;
}

/* skopeo's folders have their blobs at the top. */
static int find_blob(struct saved *saved, const char *digest, char path[BLOB_PATH_BYTES],
		     struct error *err)
{
	const char *hex = digest_hex(digest);

	if (!hex)
		return saved_refuse(saved, "a digest that is no SHA-256 or SHA-512", err);
	snprintf(path, BLOB_PATH_BYTES, "blobs/%.6s/%s", digest, hex);
	if (!saved_has(saved, path) && saved_has(saved, hex))
		snprintf(path, BLOB_PATH_BYTES, "%s", hex);
	return 0;
}

static json_object *read_blob(struct saved *saved, json_object *descriptor, struct error *err)
{
	const char *digest = json_text_of(descriptor, "digest");
	char path[BLOB_PATH_BYTES];

	return find_blob(saved, digest, path, err) ? NULL :
						     saved_read_json(saved, path, digest, err);
}

/* Gives a name as Docker's own tools print it, with a tag. */
static const char *shorten(const char *name, char text[512])
{
	static const char *const prefixes[] = { "docker.io/", "library/", "localhost/" };

	for (size_t i = 0; i < ARRAY_SIZE(prefixes); i++)
		name += strncmp(name, prefixes[i], strlen(prefixes[i])) ? 0 : strlen(prefixes[i]);
	snprintf(text, 512, "%s%s", name, strchr(strrchr(name, '/') ?: name, ':') ? "" : ":latest");
	return text;
}

static bool is_named(const char *name, const char *wanted)
{
	char one[512], other[512];

	return *name && !strcmp(shorten(name, one), shorten(wanted, other));
}

static bool is_numbered(size_t place, const char *wanted)
{
	uint64_t number;

	return *wanted == '@' && parse_number(wanted + 1, &number) && number == place;
}

static int refuse_name(const struct search *search, const char *names, struct error *err)
{
	return fail(err, ENOENT, "%s has no image that is named %s; it has: %s",
		    search->saved->name, search->wanted->name, show(*names ? names : "@0").text);
}

static int refuse_several(const struct search *search, const char *names, const char *example,
			  struct error *err)
{
	return fail(err, EINVAL, "%s holds several images (%s); name one, as in %s",
		    search->saved->name, show(*names ? names : "@0, @1").text, example);
}

static bool is_image_config(const char *type)
{
	return !*type || strstr(type, "image.config") || strstr(type, "container.image");
}

/* The specification has us pass over what we do not know, such as signatures and attestations. */
static bool may_be_image(json_object *descriptor)
{
	const char *type = json_text_of(descriptor, "mediaType"),
		   *artifact = json_text_of(descriptor, "artifactType");

	if (!is_image_config(artifact))
		return false;
	if (*json_text_of(json_member(descriptor, "annotations"), "vnd.docker.reference.type"))
		return false;
	return !*type || strstr(type, ".manifest.") || strstr(type, ".index.");
}

/* Takes over the other. Of two that suit as well, the first counts. */
static void prefer(struct choice *best, struct choice other)
{
	json_object_put(other.rank < best->rank ? best->json : other.json);
	if (other.rank < best->rank)
		*best = other;
}

static int rank_platform(struct search *search, json_object *platform)
{
	int rank = rank_of(platform, search->wanted->cpu_level);

	if (rank == UNFIT)
		add_to_list(search->others, sizeof(search->others), name_platform(platform).text);
	return rank;
}

/* Takes over the manifest. With a rank of 0, only its configuration tells its platform. */
static int consider_manifest(struct search *search, struct choice choice, struct choice *best,
			     struct error *err)
{
	json_object *descriptor = json_member(choice.json, "config"), *config;
	int result = 0;

	if (!descriptor || !may_be_image(choice.json) ||
	    !is_image_config(json_text_of(descriptor, "mediaType")))
		choice.rank = UNFIT;
	if (!choice.rank) {
		config = read_blob(search->saved, descriptor, err);
		choice.rank = config ? rank_platform(search, config) : UNFIT;
		result = config ? 0 : -1;
		json_object_put(config);
	}
	prefer(best, choice);
	return result;
}

/* Leaves *best as it is unless the descriptor leads to a better image. */
/* NOLINTNEXTLINE(misc-no-recursion): to MAX_INDEX_DEPTH */
static int consider(struct search *search, json_object *descriptor, unsigned int depth,
		    struct choice *best, struct error *err)
{
	json_object *platform = json_member(descriptor, "platform"), *json, *list;
	int rank, result = 0;

	if (!may_be_image(descriptor))
		return 0;
	rank = platform ? rank_platform(search, platform) : 0;
	if (MAX(rank, 1) >= best->rank)
		return 0;
	if (depth > MAX_INDEX_DEPTH || ++search->reads > MAX_INDEX_READS)
		return saved_refuse(search->saved,
				    "indexes that are over 8 deep, or list over 1024 images", err);
	json = read_blob(search->saved, descriptor, err);
	/* A layout may have just some of the images that an index lists. */
	if (!json && depth && err->code == ENOENT) {
		search->absence = *err;
		return 0;
	}
	if (!json)
		return -1;
	list = json_member(json, "manifests");
	if (!list)
		return consider_manifest(search, (struct choice){ json, rank }, best, err);
	for (size_t i = 0; !result && i < json_length(list); i++)
		result = consider(search, json_object_array_get_idx(list, i), depth + 1, best, err);
	json_object_put(json);
	return result;
}

static const char *name_in(json_object *descriptor, const char *key)
{
	return json_text_of(json_member(descriptor, "annotations"), key);
}

/* A name as it is stored comes before one that is only the same to Docker. */
static bool is_meant(json_object *list, size_t place, const char *wanted, bool exactly)
{
	json_object *descriptor = json_object_array_get_idx(list, place);
	const char *name = name_in(descriptor, REFERENCE_NAME);

	if (!wanted || is_numbered(place, wanted) || !strcmp(name, wanted))
		return true;
	return !exactly && (is_named(name, wanted) ||
			    is_named(name_in(descriptor, "io.containerd.image.name"), wanted));
}

static int refuse_none(const struct search *search, struct error *err)
{
	if (search->absence.code)
		return fail(err, ENOENT, "%s", search->absence.message);
	if (*search->others)
		return refuse_platform(search->saved->name, search->others, err);
	return saved_refuse(search->saved, "no image in its index", err);
}

/* At the top, the user is to choose between two images, unless they are variants under one name. */
static int choose_from_index(struct search *search, json_object *list, struct choice *best,
			     struct error *err)
{
	const char *wanted = search->wanted->name, *best_name = "";
	bool is_tied = false, is_found = !wanted, exactly = false;
	char names[256] = "";

	for (size_t i = 0; i < json_length(list); i++)
		exactly |= is_meant(list, i, wanted, true);
	for (size_t i = 0; i < json_length(list); i++) {
		json_object *descriptor = json_object_array_get_idx(list, i);
		const char *name = name_in(descriptor, REFERENCE_NAME);
		struct choice choice = { .rank = UNFIT };
		int result;

		add_to_list(names, sizeof(names), name);
		if (!is_meant(list, i, wanted, exactly))
			continue;
		is_found = true;
		result = consider(search, descriptor, 0, &choice, err);
		if (choice.json && best->json &&
		    (choice.rank == best->rank || strcmp(name, best_name) != 0))
			is_tied |= !json_object_equal(json_member(choice.json, "config"),
						      json_member(best->json, "config"));
		if (choice.rank < best->rank)
			best_name = name;
		prefer(best, choice);
		if (result)
			return -1;
	}
	if (!is_found)
		return refuse_name(search, names, err);
	if (is_tied)
		return refuse_several(search, names, "oci:FOLDER:TAG or oci-archive:FILE:TAG", err);
	return best->json ? 0 : refuse_none(search, err);
}

/* Once the manifest has its configuration: gives it layers, with the digests of their contents. */
static int take_config(struct manifest *manifest, const struct search *search, json_object *layers,
		       struct error *err)
{
	json_object *config = manifest->config,
		    *ids = json_member(json_member(config, "rootfs"), "diff_ids");

	if (!*json_text_of(config, "os"))
		return saved_refuse(search->saved, "a configuration that is not a container's",
				    err);
	if (manifest_check_platform(config, search->saved->name, search->wanted->cpu_level, err))
		return -1;
	if (json_length(layers) > MAX_LAYERS)
		return fail(err, EFBIG, "%s has over %d layers; squash them", search->saved->name,
			    MAX_LAYERS);
	if (json_length(ids) != json_length(layers))
		return saved_refuse(search->saved,
				    "layers that do not match the digests in its configuration",
				    err);
	manifest->layer_count = json_length(layers);
	for (size_t i = 0; i < manifest->layer_count; i++) {
		manifest->layers[i] =
			(struct layer){ .tar.diff_id = json_text_at(ids, i), .number = i + 1 };
		if (!digest_hex(json_text_at(ids, i)))
			return saved_refuse(search->saved, "a digest that is no SHA-256 or SHA-512",
					    err);
	}
	return 0;
}

static int take_manifest(struct manifest *manifest, const struct search *search, struct error *err)
{
	json_object *layers = json_member(manifest->json, "layers");
	char path[BLOB_PATH_BYTES];

	if (!json_member(manifest->json, "config"))
		return saved_refuse(search->saved, "a manifest with no configuration", err);
	manifest->config = read_blob(search->saved, json_member(manifest->json, "config"), err);
	if (!manifest->config || take_config(manifest, search, layers, err))
		return -1;
	for (size_t i = 0; i < manifest->layer_count; i++) {
		json_object *descriptor = json_object_array_get_idx(layers, i);
		struct tar *tar = &manifest->layers[i].tar;

		if (strstr(json_text_of(descriptor, "mediaType"), "+encrypted"))
			return fail(
				err, ENOTSUP,
				"%s is encrypted; decrypt it with 'skopeo copy --decryption-key'",
				search->saved->name);
		tar->digest = json_text_of(descriptor, "digest");
		if (find_blob(search->saved, tar->digest, path, err) ||
		    saved_find(search->saved, path, &tar->blob, err))
			return -1;
	}
	return 0;
}

static int find_in_layout(struct manifest *manifest, struct search *search, struct error *err)
{
	json_object *index = saved_read_json(search->saved, "index.json", NULL, err);
	struct choice best = { .rank = UNFIT };
	int result =
		index ? choose_from_index(search, json_member(index, "manifests"), &best, err) : -1;

	json_object_put(index);
	manifest->json = best.json;
	return result ? -1 : take_manifest(manifest, search, err);
}

static json_object *choose_from_list(const struct search *search, json_object *list,
				     struct error *err)
{
	const char *wanted = search->wanted->name;
	json_object *chosen = NULL;
	char names[256] = "";
	bool is_tied = false;

	for (size_t i = 0; i < json_length(list); i++) {
		json_object *image = json_object_array_get_idx(list, i),
			    *tags = json_member(image, "RepoTags");
		bool fits = !wanted || is_numbered(i, wanted);

		for (size_t n = 0; n < json_length(tags); n++) {
			if (wanted && !strcmp(json_text_at(tags, n), wanted))
				return image;
			add_to_list(names, sizeof(names), json_text_at(tags, n));
			fits |= wanted && is_named(json_text_at(tags, n), wanted);
		}
		is_tied |=
			!wanted && chosen &&
			strcmp(json_text_of(image, "Config"), json_text_of(chosen, "Config")) != 0;
		if (fits && !chosen)
			chosen = image;
	}
	if (chosen && !is_tied)
		return chosen;
	if (is_tied)
		refuse_several(search, names, "docker-archive:FILE:NAME", err);
	else if (wanted)
		refuse_name(search, names, err);
	else
		saved_refuse(search->saved, "no image in its manifest.json", err);
	return NULL;
}

/* Docker's form gives the digest of a configuration only in the name of its file. */
static const char *digest_in_name(const char *path, char digest[DIGEST_TEXT_BYTES])
{
	for (size_t length; *path; path += length ?: 1) {
		length = strspn(path, "0123456789abcdef");
		if (length == 64) {
			snprintf(digest, DIGEST_TEXT_BYTES, "sha256:%.64s", path);
			return digest;
		}
	}
	return NULL;
}

static int find_in_list(struct manifest *manifest, const struct search *search, struct error *err)
{
	json_object *image = choose_from_list(search, manifest->json, err),
		    *layers = json_member(image, "Layers");
	const char *path = json_text_of(image, "Config");
	char digest[DIGEST_TEXT_BYTES];

	if (!image)
		return -1;
	manifest->config = saved_read_json(search->saved, path, digest_in_name(path, digest), err);
	if (!manifest->config || take_config(manifest, search, layers, err))
		return -1;
	for (size_t i = 0; i < manifest->layer_count; i++) {
		if (saved_find(search->saved, json_text_at(layers, i),
			       &manifest->layers[i].tar.blob, err))
			return -1;
	}
	return 0;
}

/* Docker may write both kinds. Its own list has one platform, and the index has them all. */
int manifest_find(struct manifest *manifest, struct saved *saved, const struct wanted_image *wanted,
		  struct error *err)
{
	struct search search = { saved, .wanted = wanted };
	bool has_index = saved_has(saved, "index.json");
	int result;

	if (!saved_has(saved, "manifest.json") || (has_index && wanted->form == FORM_OCI))
		return find_in_layout(manifest, &search, err);
	manifest->json = saved_read_json(saved, "manifest.json", NULL, err);
	if (!manifest->json)
		return -1;
	if (!json_object_is_type(manifest->json, json_type_array))
		return take_manifest(manifest, &search, err);
	result = find_in_list(manifest, &search, err);
	if (!result || err->code != ENOEXEC || !has_index || wanted->form)
		return result;
	manifest_free(manifest);
	return find_in_layout(manifest, &search, err);
}

void manifest_free(struct manifest *manifest)
{
	for (size_t i = 0; i < manifest->layer_count; i++)
		buffer_free(&manifest->layers[i].files);
	json_object_put(manifest->json);
	json_object_put(manifest->config);
	manifest->json = manifest->config = NULL;
	manifest->layer_count = 0;
}
