"""A policy's state on disk, so that what it has learned outlasts its process."""

import os
from contextlib import suppress
from pathlib import Path

import numpy as np

from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.plugin import State

MAX_STATE_BYTES = 256 << 20


class StateFile:
    """An .npz archive: the policy's name, the arrays' names, then the arrays."""

    def __init__(self, path: Path, policy: str) -> None:
        self._path = path
        self._policy = policy

    def load(self) -> State:
        """Reads the state, which is empty unless the file is this policy's. Raises UserError."""
        try:
            with self._path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                if archive["policy"].item() != self._policy:
                    return {}
                names = archive["names"].tolist()
                return {name: archive[f"arr_{place}"] for place, name in enumerate(names)}
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise UserError(f"cannot read {self._path}: {describe_os_error(error)}") from None
        except Exception:
            # numpy and zipfile report damage with a dozen kinds of error.
            raise UserError(f"{self._path} is damaged, or is not a policy's state") from None

    def save(self, state: State) -> None:
        """Writes the state, all or nothing. Raises UserError."""
        if sum(array.nbytes for array in state.values()) > MAX_STATE_BYTES:
            raise UserError(f"the policy's state is over {MAX_STATE_BYTES} bytes, and is not saved")
        draft = self._path.with_name(f"{self._path.name}.new")
        try:
            with draft.open("wb") as file:
                np.savez(file, *state.values(), policy=self._policy, names=list(state))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        except OSError as error:
            with suppress(OSError):
                draft.unlink()
            raise UserError(f"cannot write {self._path}: {describe_os_error(error)}") from None
