/* Parses command lines. */
#include <ctype.h>
#include <getopt.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "vmm/cli/cli.h"

#define MAX_ARGUMENTS 48

/* What getopt_long() returns for an operand, and for entry 0 of the table. */
#define FOUND_OPERAND 1
#define FOUND_FIRST   256

int cli_usage_error(const struct command *command, const char *format, ...)
{
	char message[1024];
	va_list args;

	va_start(args, format);
	vsnprintf(message, sizeof(message), format, args);
	va_end(args);
	report("%s; see 'thaw %s --help'", message, command->name);
	return EXIT_USAGE;
}

static bool is_operand(const struct argument *argument)
{
	return isupper((unsigned char)*argument->name);
}

static int store_operand(const struct command *command, const struct argument *table,
			 const char *text)
{
	for (; table->name; table++) {
		if (is_operand(table) && table->text && !*table->text) {
			*table->text = text;
			return CLI_GO_ON;
		}
		if (is_operand(table) && table->list && table->list->count < MAX_REPEATS) {
			table->list->items[table->list->count++] = text;
			return CLI_GO_ON;
		}
		if (table->rest)
			return cli_usage_error(
				command,
				"unexpected argument '%s'; a command for the guest goes after --",
				text);
	}
	return cli_usage_error(command, "unexpected argument '%s'", text);
}

static int store_option(const struct command *command, const struct argument *argument)
{
	if (argument->flag) {
		*argument->flag = true;
	} else if (argument->pin) {
		if (argument->pin->is_set)
			return cli_usage_error(command, "--%s is given twice", argument->name);
		argument->pin->is_set = true;
		if (!digest_parse(optarg, &argument->pin->digest))
			return cli_usage_error(
				command,
				"--%s takes sha256: and 64 hexadecimal digits, as 'thaw inspect' shows them, not '%.100s'",
				argument->name, optarg);
	} else if (argument->text) {
		if (*argument->text)
			return cli_usage_error(command, "--%s is given twice", argument->name);
		*argument->text = optarg;
	} else {
		if (argument->list->count == MAX_REPEATS)
			return cli_usage_error(command, "--%s is given more than %d times",
					       argument->name, MAX_REPEATS);
		argument->list->items[argument->list->count++] = optarg;
	}
	return CLI_GO_ON;
}

/* getopt_long() takes abbreviations, but a new option could then break a script that used one. */
static const struct argument *find_option(const struct argument *table, int found, const char *word)
{
	if (found >= FOUND_FIRST) {
		table += found - FOUND_FIRST;
		return strcspn(word + 2, "=") == strlen(table->name) ? table : NULL;
	}
	while (table->name && table->letter != found)
		table++;
	return table->name ? table : NULL;
}

static void describe_options(const struct argument *table, struct option *options, char *letters)
{
	*options++ = (struct option){ .name = "help", .val = 'h' };
	letters = stpcpy(letters, "-:h");
	for (int i = 0; table[i].name; i++) {
		if (is_operand(&table[i]))
			continue;
		*options++ =
			(struct option){ table[i].name, !table[i].flag, NULL, FOUND_FIRST + i };
		if (table[i].letter)
			letters += sprintf(letters, table[i].flag ? "%c" : "%c:", table[i].letter);
	}
}

static bool is_given(const struct argument *argument)
{
	if (argument->list)
		return argument->list->count;
	return argument->rest ? !!*argument->rest : !!*argument->text;
}

static int check_required(const struct command *command, const struct argument *table)
{
	for (; table->name; table++) {
		if (((is_operand(table) && !table->optional) || table->required) &&
		    !is_given(table))
			return cli_usage_error(command, "%s%s is missing",
					       is_operand(table) ? "" : "--", table->name);
	}
	return CLI_GO_ON;
}

/* After "--" come any operands that are still missing, and then the rest. */
static int store_remaining(const struct command *command, const struct argument *table,
			   char **words)
{
	for (; *words && table->name; table++) {
		if (table->rest) {
			*table->rest = words;
			return CLI_GO_ON;
		}
		while (is_operand(table) && table->list && *words &&
		       table->list->count < MAX_REPEATS)
			table->list->items[table->list->count++] = *words++;
		if (is_operand(table) && table->text && !*table->text)
			*table->text = *words++;
	}
	return *words ? cli_usage_error(command, "unexpected argument '%s'", *words) : CLI_GO_ON;
}

int cli_parse(const struct command *command, int argc, char **argv, const struct argument *table)
{
	struct option options[MAX_ARGUMENTS] = { 0 };
	char letters[2 * MAX_ARGUMENTS];
	int status = CLI_GO_ON;

	describe_options(table, options, letters);
	while (status == CLI_GO_ON && optind < argc) {
		const char *word = argv[optind];
		int found = getopt_long(argc, argv, letters, options, NULL);
		const struct argument *option;

		if (found < 0)
			break;
		option = find_option(table, found, word);
		if (found == 'h')
			status = fputs(command->help, stdout) < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
		else if (found == FOUND_OPERAND)
			status = store_operand(command, table, optarg);
		else if (found == ':')
			status = cli_usage_error(command, "%s needs a value", word);
		else if (option)
			status = store_option(command, option);
		else
			status = cli_usage_error(command, "unknown option '%s'", word);
	}
	if (status == CLI_GO_ON)
		status = store_remaining(command, table, argv + optind);
	return status == CLI_GO_ON ? check_required(command, table) : status;
}
