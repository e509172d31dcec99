"""Fetching a file whose size and digest are known, in a way that resumes. Every call blocks."""

from proxy.machine.downloads.client import Downloader
from proxy.machine.downloads.remote_files import (
    PAUSE,
    DownloadError,
    Interrupted,
    Progress,
    ProgressCallback,
    RateLimited,
    RemoteFile,
    check_free_space,
    is_intact,
)

__all__ = [
    "PAUSE",
    "DownloadError",
    "Downloader",
    "Interrupted",
    "Progress",
    "ProgressCallback",
    "RateLimited",
    "RemoteFile",
    "check_free_space",
    "is_intact",
]
