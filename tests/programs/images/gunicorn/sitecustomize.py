"""Shows whether the image's own sitecustomize ran."""

import sys

sys.customized = True
