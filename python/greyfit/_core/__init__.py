"""The Rust extension. It lies in a package so that tools which read imports can see it."""

from greyfit._core._core import *  # noqa: F403
