/* The options that `build` and `make-guest` share. */
#pragma once

#include "vmm/build/image/convert.h"
#include "vmm/cli/cli.h"

struct recipe_arguments {
	struct text_list variables, hooks;
	const char *stop_timeout, *size;
};

/* clang-format off */
#define RECIPE_ARGUMENTS(given, recipe)                       \
	{ "env", .list = &(given).variables, .letter = 'e' }, \
	{ "on-wake", .list = &(given).hooks },                \
	{ "no-reseed", .flag = &(recipe).no_reseed },         \
	{ "stop-timeout", .text = &(given).stop_timeout }
/* clang-format on */

/* Returns as cli_parse() does. `size_option` is the name of that. Free the options afterwards. */
int cli_parse_recipe(const struct command *command, const struct recipe_arguments *given,
		     const char *size_option, struct guest_recipe *recipe);
