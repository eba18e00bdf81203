"""Errors name keyword arguments as their cure. On the command line, they also name the flags."""

import re

from xstlmm.cli.arguments import MODEL, READING


def in_flags(message: str) -> str:
    """The message, with the flags for any options that it mentions.

    >>> in_flags("Pass duplicates='mean'.")
    "Pass duplicates='mean'. (On the command line: --duplicates.)"
    """
    named = dict.fromkeys(re.findall(r"\b([a-z_]+)=", message))
    flags = [
        f"--{name.replace('_', '-')}"
        for name in named
        if name in {*READING, *MODEL, "by", "buffer", "chunks", "project", "spacing", "resampling", "max_gap"}
    ]
    return f"{message} (On the command line: {', '.join(flags)}.)" if flags else message
