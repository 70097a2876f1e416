#include "vmm/host/setting.h"

#include <stdio.h>
#include <string.h>

bool setting_has(const char *path, const char *text)
{
	FILE *file = fopen(path, "re");
	char line[128];
	bool found = file && fgets(line, sizeof(line), file) && strstr(line, text);

	if (file)
		fclose(file);
	return found;
}
