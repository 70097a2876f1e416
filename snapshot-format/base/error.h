/*
 * The one error convention: a function that can fail takes a struct error last, fills it in, and
 * returns -1 or NULL. The message is complete, cause and remedy, so callers only pass it on.
 */
#pragma once

#include <errno.h>

struct error {
	int code; /* an errno value; EBADMSG means that stored bytes are damaged */
	char message[1024];
};

void error_set(struct error *err, int code, const char *format, ...)
	__attribute__((format(printf, 3, 4)));

/* Describes a failed system call: adds the text of errno, and its remedy if it has a usual one. */
void error_set_errno(struct error *err, const char *format, ...)
	__attribute__((format(printf, 2, 3)));

/* For use as "return fail(...)". */
#define fail(err, code, ...) (error_set(err, code, __VA_ARGS__), -1)
#define fail_errno(err, ...) (error_set_errno(err, __VA_ARGS__), -1)
