"""Shim for tools that expect it; the metadata is in setup.cfg."""

from setuptools import setup

setup()
