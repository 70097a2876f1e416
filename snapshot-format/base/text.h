/* Reads what people type, and what strangers send. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Parses all of text as a decimal number, or as a hexadecimal one after "0x". */
bool parse_number(const char *text, uint64_t *value);

/* Parses digits with any point. Returns what follows them and any spaces, or NULL. */
const char *parse_decimal(const char *text, double *value);

/* Takes 512M, 512m, 512MB, 512MiB, "512 M" and 1.5G. Units are powers of 1024. */
bool parse_size(const char *text, uint64_t *size_bytes);

/* Takes seconds, as in 30, 0.5 and 2s, or another unit: 250ms, 5m and 1h. At most a year. */
bool parse_duration(const char *text, uint64_t *duration_ns);

/*
 * If some bytes are ASCII text, as UTF-8 or as UTF-16 with a byte order mark, makes them plain
 * ASCII with LF line ends. Anything else stays as it is. Returns the new size.
 */
size_t text_to_plain(uint8_t *bytes, size_t size_bytes);

/* Whether untrusted bytes hold a string that ends in time, and is fit for a terminal. */
bool text_is_printable(const char *text, size_t room_bytes);

/* Appends untrusted bytes to a string, without control characters. What is oldest makes room. */
void text_add_tail(char *text, size_t room_bytes, const uint8_t *bytes, size_t size_bytes);

#define UTF8_ROOM(size_bytes) (3 * (size_bytes) + 1)

/* Copies a string, with U+FFFD for each byte that is not UTF-8, or is part of a C1 control. */
void text_to_utf8(char *copy, const char *text);

/* From the environment. One that is empty counts as not set. */
const char *variable(const char *name);
