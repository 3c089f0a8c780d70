"""Only what pyproject.toml cannot say: the extension modules."""

from runpy import run_path

from setuptools import setup

setup(
    cffi_modules=["native/build.py:builder"], ext_modules=run_path("native/build.py")["extensions"]
)
