/* The little of libvirt's stable interface that we use is declared here, so no header is needed. */
#include "vmm/libvirt/client.h"

#include "snapshot-format/base/dynamic.h"

struct library {
	void (*set_error_handler)(void *context, void (*handler)(void *context, void *error));
	const char *(*last_error)(void);
	void **default_authentication;
	void *(*connect)(const char *uri, void *authentication, unsigned int flags);
	int (*disconnect)(void *connection);
	void *(*create)(void *connection, const char *xml, unsigned int flags);
	int (*free_domain)(void *domain);
};

static void stay_quiet(void *context, void *error)
{
}

int libvirt_create_domain(const char *uri, const char *xml, struct error *err)
{
	struct library libvirt;
	const struct symbol symbols[] = {
		{ "virSetErrorFunc", &libvirt.set_error_handler },
		{ "virGetLastErrorMessage", &libvirt.last_error },
		{ "virConnectAuthPtrDefault", &libvirt.default_authentication },
		{ "virConnectOpenAuth", &libvirt.connect },
		{ "virConnectClose", &libvirt.disconnect },
		{ "virDomainCreateXML", &libvirt.create },
		{ "virDomainFree", &libvirt.free_domain },
		{ 0 },
	};
	void *connection, *domain;

	if (dynamic_load("libvirt.so.0", "libvirt0", symbols, err))
		return -1;
	libvirt.set_error_handler(NULL, stay_quiet);
	connection = libvirt.connect(uri, *libvirt.default_authentication, 0);
	if (!connection)
		return fail(
			err, ECONNREFUSED,
			"cannot reach libvirt: %s; check --connect, and that libvirtd is running",
			libvirt.last_error());
	domain = libvirt.create(connection, xml, 0);
	if (domain)
		libvirt.free_domain(domain);
	else
		error_set(err, EREMOTEIO, "libvirt cannot start the domain: %s",
			  libvirt.last_error());
	libvirt.disconnect(connection);
	return domain ? 0 : -1;
}
