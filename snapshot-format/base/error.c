#include "snapshot-format/base/error.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

static const char *remedy_for(int code)
{
	switch (code) {
	case ENOENT:
	case ENOTDIR:
		return "; check the path";
	case EISDIR:
		return "; name a file";
	case EACCES:
		return "; check its owner and permissions";
	case ENOSPC:
	case EDQUOT:
		return "; free some space or write to another disk";
	case EROFS:
		return "; write to another disk";
	case EFBIG:
		return "; raise ulimit -f or write to another disk";
	case EMFILE:
		return "; raise ulimit -n";
	case ENOMEM:
		return "; free some memory or raise its limit";
	default:
		return "";
	}
}

void error_set(struct error *err, int code, const char *format, ...)
{
	va_list args;

	va_start(args, format);
	vsnprintf(err->message, sizeof(err->message), format, args);
	va_end(args);
	err->code = code;
}

void error_set_errno(struct error *err, const char *format, ...)
{
	char context[sizeof(err->message) - 128], text[64];
	int code = errno;
	va_list args;

	va_start(args, format);
	vsnprintf(context, sizeof(context), format, args);
	va_end(args);
	error_set(err, code, "%s: %s%s", context, strerror_r(code, text, sizeof(text)),
		  remedy_for(code));
}
