# The cffi module; native/middleclick.h declares what it holds.
from typing import Any

ffi: Any
lib: Any
