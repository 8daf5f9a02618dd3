"""What a keeper leaves for the one that takes its place if it is killed."""

import io
import os
import pickle
from collections import Counter
from typing import NamedTuple

from rp_module.policy.loader import Draft
from rp_module.policy.user_index import UserIndex
from rp_module.telemetry.counters import Series


class Notes(NamedTuple):
    """The part of a keeper's state that no file holds."""

    reloads: Counter[Series]
    reload_error: str  # of the last reload, if that failed
    draft: Draft | None  # of the policy in force, if that has SQL tables


class Handover:
    """Holds the notes, in memory alone since a draft has passwords. Make it before the fork."""

    def __init__(self) -> None:
        self._file = os.memfd_create("handover")

    def write(self, notes: Notes) -> None:
        data = io.BytesIO()
        pickler = pickle.Pickler(data)
        # The users are copied out of their buffer, which cannot be pickled.
        pickler.dispatch_table = {UserIndex: lambda users: (UserIndex, (bytes(users.buffer),))}
        pickler.dump(notes)
        self.clear()
        os.pwrite(self._file, data.getvalue(), 0)

    def clear(self) -> None:
        os.ftruncate(self._file, 0)

    def read(self) -> Notes | None:
        try:
            notes: Notes = pickle.loads(os.pread(self._file, os.fstat(self._file).st_size, 0))
        except (EOFError, pickle.UnpicklingError):  # the writer was killed meanwhile
            return None
        return notes
