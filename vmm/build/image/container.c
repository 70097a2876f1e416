#include "vmm/build/image/container.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>
#include <unistd.h>

#include "vmm/build/image/folder.h"
#include "vmm/build/image/registry.h"
#include "vmm/build/image/root.h"
#include "vmm/host/report.h"

/* As in oci:FOLDER:TAG. */
static void split_reference(const char *source, char path[PATH_MAX], struct wanted_image *wanted)
{
	static const struct {
		const char *prefix;
		enum saved_form form;
	} transports[] = { { "docker-archive:", FORM_DOCKER },
			   { "oci-archive:", FORM_OCI },
			   { "oci:", FORM_OCI },
			   { "dir:", FORM_ANY } };

	for (size_t i = 0; i < ARRAY_SIZE(transports); i++) {
		const char *rest, *end;

		if (strncasecmp(source, transports[i].prefix, strlen(transports[i].prefix)) != 0)
			continue;
		rest = source + strlen(transports[i].prefix);
		end = strchrnul(rest, transports[i].form ? ':' : '\0');
		snprintf(path, PATH_MAX, "%.*s", (int)(end - rest), rest);
		wanted->form = transports[i].form;
		wanted->name = *end && end[1] ? end + 1 : NULL;
	}
}

int container_locate(const char *source, char path[PATH_MAX], struct wanted_image *wanted,
		     struct error *err)
{
	snprintf(path, PATH_MAX, "%s", source);
	if (!strcmp(source, "-") && isatty(STDIN_FILENO))
		return fail(
			err, ENOTTY,
			"- is for an image on standard input, which is a terminal; pipe one in, as in 'docker save app | thaw build -'");
	if (!strcmp(source, "-") || !access(source, F_OK) || registry_is_meant(source))
		return 0;
	split_reference(source, path, wanted);
	if (!access(path, F_OK))
		return 0;
	if (errno != ENOENT)
		return fail_errno(err, "cannot read %s", path);
	return fail(
		err, ENOENT,
		"there is no %s; name a file or a folder, or an image in a registry as docker://NAME",
		path);
}

/* A tar file is read more than once, so what comes through a pipe is kept. */
static int keep_input(int from_fd, struct tar *tar, struct error *err)
{
	uint8_t piece[128 * KIB];
	ssize_t got;

	tar->blob.fd = temporary_file(err);
	if (tar->blob.fd < 0)
		return -1;
	while ((got = TEMP_FAILURE_RETRY(read(from_fd, piece, sizeof(piece)))) > 0) {
		if (tar->blob.size_bytes > MAX_DATA_BYTES)
			return fail(err, EFBIG,
				    "%s has over 256 GiB; put the data on a disk of its own",
				    tar->name);
		if (!write_all_at(tar->blob.fd, piece, got, tar->blob.size_bytes))
			return fail_errno(err, "cannot keep %s in %s, which TMPDIR sets", tar->name,
					  temporary_folder());
		tar->blob.size_bytes += got;
	}
	return got ? fail_errno(err, "cannot read %s", tar->name) : 0;
}

static int read_source(struct container *image, struct error *err)
{
	bool is_input = !strcmp(image->path, "-");
	int fd = is_input ? fcntl(STDIN_FILENO, F_DUPFD_CLOEXEC, 0) :
			    open(image->path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
	struct tar *tar = &image->whole.tar;
	struct stat status;
	int result = 0;

	if (fd < 0)
		return fail_errno(err, "cannot read %s", tar->name);
	fstat(fd, &status);
	if (S_ISDIR(status.st_mode)) {
		close(fd);
		return folder_read(&image->tree, image->tree.root, image->path, err);
	}
	if (S_ISREG(status.st_mode) && !lseek(fd, 0, SEEK_CUR)) {
		tar->blob = (struct blob){ fd, .size_bytes = status.st_size };
	} else {
		result = keep_input(fd, tar, err);
		close(fd);
	}
	return result ? -1 : layer_apply(&image->whole, &image->tree, err);
}

/* The tree so far is that of the saved image's own files. */
static int open_saved(struct container *image, const struct node *top, struct error *err)
{
	char path[2 * PATH_MAX];

	image->saved_tree = image->tree;
	if (tree_init(&image->tree, image->saved_tree.source, err))
		return -1;
	if (image->whole.tar.blob.fd >= 0) {
		if (stream_uncompress(&image->whole.tar, err))
			return -1;
		image->saved.tree = &image->saved_tree;
		image->saved.top = top;
		image->saved.fd = fcntl(image->whole.tar.blob.fd, F_DUPFD_CLOEXEC, 0);
	} else {
		snprintf(path, sizeof(path), "%s/%s", image->path, top->name);
		image->saved.fd = open(path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	}
	return image->saved.fd < 0 ? fail_errno(err, "cannot read %s", image->saved.name) : 0;
}

static int copy_contents(struct tar_contents *contents, struct sink *sink, struct error *err)
{
	const struct container *image = container_of(contents, struct container, contents);
	const struct manifest *manifest = &image->manifest;

	if (!image->has_layers)
		return layer_copy(&image->whole, NULL, sink, err);
	for (size_t i = 0; i < manifest->layer_count; i++) {
		report("copying layer %zu of %zu", i + 1, manifest->layer_count);
		if (layer_copy(&manifest->layers[i], NULL, sink, err))
			return -1;
	}
	return 0;
}

static int read_manifest(struct container *image, struct error *err)
{
	image->has_layers = true;
	if (manifest_find(&image->manifest, &image->saved, &image->wanted, err))
		return -1;
	settings_free(&image->settings);
	return settings_read(&image->settings, image->manifest.config, image->saved.name, err);
}

static int fetch(struct container *image, struct error *err)
{
	image->saved.fd =
		registry_fetch(image->path, image->wanted.cpu_level, &image->scratch, err);
	return image->saved.fd < 0 ? -1 : read_manifest(image, err);
}

/* What its settings rule out is refused before any layer is downloaded. */
static int open_in_registry(struct container *image, struct error *err)
{
	json_object *config;
	int result;

	if (scratch_make(&image->scratch, err))
		return -1;
	config = registry_peek(image->path, &image->scratch);
	if (!config)
		return fetch(image, err);
	image->is_unfetched = true;
	result = manifest_check_platform(config, image->path, image->wanted.cpu_level, err);
	if (!result)
		result = settings_read(&image->settings, config, image->path, err);
	json_object_put(config);
	return result;
}

static int find_image(struct container *image, const char *source, struct error *err)
{
	const struct node *top;

	if (container_locate(source, image->path, &image->wanted, err) || libraries_load(err))
		return -1;
	image->saved.name = image->whole.tar.name =
		strcmp(source, "-") != 0 ? image->path : "standard input";
	if (tree_init(&image->tree, image->saved.name, err))
		return -1;
	if (registry_is_meant(source) && access(source, F_OK))
		return open_in_registry(image, err);
	if (read_source(image, err))
		return -1;
	top = root_find_saved_image(&image->tree);
	if (!top && image->wanted.form)
		return saved_refuse(&image->saved, "no manifest.json and no index.json", err);
	if (!top)
		return root_check(&image->tree, err);
	return open_saved(image, top, err) ? -1 : read_manifest(image, err);
}

struct container *container_open(const char *source, enum cpu_level cpu_level, struct error *err)
{
	struct container *image = allocate(sizeof(*image), err);

	if (!image)
		return NULL;
	image->contents.copy = copy_contents;
	image->whole.tar.blob.fd = image->saved.fd = -1;
	image->wanted.cpu_level = cpu_level;
	if (!find_image(image, source, err))
		return image;
	container_close(image);
	return NULL;
}

int container_unpack(struct container *image, struct error *err)
{
	struct manifest *manifest = &image->manifest;
	char name[PATH_MAX + 32];

	if (image->is_unfetched && fetch(image, err))
		return -1;
	for (size_t i = 0; i < manifest->layer_count; i++) {
		struct layer *layer = &manifest->layers[i];
		int result;

		report("reading layer %zu of %zu, %s", i + 1, manifest->layer_count,
		       format_size(layer->tar.blob.size_bytes).text);
		snprintf(name, sizeof(name), "layer %zu of %s", i + 1, image->saved.name);
		layer->tar.name = name;
		result = layer_apply(layer, &image->tree, err);
		layer->tar.name = image->saved.name;
		if (result)
			return -1;
	}
	return image->has_layers ? 0 : root_check_architecture(&image->tree, &image->whole, err);
}

void container_close(struct container *image)
{
	if (!image)
		return;
	settings_free(&image->settings);
	manifest_free(&image->manifest);
	saved_close(&image->saved);
	close_if_open(image->saved.fd);
	close_if_open(image->whole.tar.blob.fd);
	buffer_free(&image->whole.files);
	tree_free(&image->tree);
	tree_free(&image->saved_tree);
	scratch_remove(&image->scratch);
	free(image);
}
