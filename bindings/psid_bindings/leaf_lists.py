"""pyangbind's leaf-lists, with a message for a bad value that names no Python class."""

from typing import Any

from pyangbind.lib import yangtypes


def leaf_list_type(*arguments: Any, **keywords: Any) -> Any:
    kind = yangtypes.TypedListType(*arguments, **keywords)
    check = kind.check

    def checked(self: Any, value: Any) -> Any:
        try:
            return check(self, value)
        except ValueError as error:
            if "accepts only" not in str(error):
                raise
            raise ValueError(f"{value!r} is outside the type of this leaf-list") from None

    kind.check = checked
    return kind
