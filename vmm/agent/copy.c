/* The guest's side of `thaw cp`, which runs this program as a command. */
#include <stdlib.h>
#include <string.h>

#include "vmm/agent/agent.h"
#include "vmm/agent/process.h"
#include "vmm/agent/tree.h"

static void complain(const char *text)
{
	fprintf(stderr, "thaw: in the guest: %s\n", text);
}

/* What comes in belongs to the image's user, whose commands are to work on it. */
static void find_owner(struct tree_options *options)
{
	static struct user user;

	for (char **option = read_texts(HOME_FOLDER "/options"); option && *option; option++) {
		if (**option == AGENT_OPTION_USER && !user_find(&user, *option + 1))
			options->sets_owner = true;
	}
	options->uid = user.uid;
	options->gid = user.gid;
}

bool copy_files(int count, char **words)
{
	struct tree_options options = { complain, .is_trusted = true };

	if (count == 2 && !strcmp(*words, "out"))
		return tree_send(stdout, words[1], &options);
	find_owner(&options);
	return count == 3 && !strcmp(*words, "in") &&
	       tree_receive(stdin, words[1], words[2], &options);
}
