"""Hiding the passwords and signatures that a location may carry, in all that the package says or stores."""

import re
from typing import Any

# A secret key may hold slashes. Digits and then a slash are a port. Hadoop's errors leave the scheme out.
_PASSWORD = re.compile(r"((?:://|URI: )[^/\s:@]*:)(?!\d+/|//)[^\s@]+@")
_PARAMETERS = re.compile(r"""(://[^\s?;'"]*[?;])[\w.-]+=[^\s'"]*[^\s'".,:)]""")


def masked(value: Any) -> Any:
    """Return a text, or values that JSON can hold, with *** for the password and the parameters of each URI."""
    if isinstance(value, str):
        return _PARAMETERS.sub(r"\1***", _PASSWORD.sub(r"\1***@", value))
    if isinstance(value, dict):
        return {key: masked(entry) for key, entry in value.items()}
    return list(map(masked, value)) if isinstance(value, list | tuple) else value
