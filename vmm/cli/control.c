/* What the subcommands that use a control socket do alike. */
#include "vmm/cli/control.h"

#include <stdlib.h>

int cli_with_control(const char *path,
		     int (*talk)(struct qmp_client *client, const void *context, struct error *err),
		     const void *context)
{
	struct qmp_client client;
	struct error err;
	int result;

	if (qmp_connect(&client, path, &err))
		return report_error(&err);
	result = talk(&client, context, &err);
	qmp_disconnect(&client);
	return result ? report_error(&err) : EXIT_SUCCESS;
}
