"""The names in a folder of dated runs. Readers that have no Spark need them too."""

import re

POINTERS = "published"
"""The subfolder that has an empty file for each run that is published."""

HIDDEN = "hidden"
"""The subfolder that has an empty file for each run that a gate stopped or that was rolled back."""

RUN_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d{6}Z-[0-9a-f]{8}")
