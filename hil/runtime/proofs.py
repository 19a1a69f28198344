"""What only `hil check` can find out about a converter's safety, kept for `hil run`."""

import json
from pathlib import Path
from typing import NamedTuple

from hil.errors import InputError
from hil.rig.rig import Rig
from hil.runtime.offers import place

VERSION = 1
KEPT = ("dead-man", "sign")


class Proof(NamedTuple):
    converter: str
    address: str
    check: str
    miss: str | None
    pulsed: bool


def proofs_path(rig: Rig) -> Path:
    return rig.folder / f"{rig.name}.checks.json"


def read_proofs(rig: Rig) -> list[Proof]:
    """Those of the converters that the rig has now, at the addresses that they have now."""
    path = proofs_path(rig)
    try:
        stored = json.loads(path.read_bytes())
        if stored["version"] != VERSION:
            raise InputError(f"{path} has version {stored['version']}; this one reads {VERSION}")
        proofs = [Proof(**each) for each in stored["checks"]]
    except FileNotFoundError:
        return []
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError):
        raise InputError(f"{path} is damaged; delete it, and run hil check again") from None
    present = [(name, place(converter.url)) for name, converter in rig.converters.items()]
    return [proof for proof in proofs if (proof.converter, proof.address) in present]


def keep_proofs(rig: Rig, found: list[Proof]) -> None:
    """A miss that took pulses to find takes pulses to clear. A sound module leaves no file."""
    known = {(proof.converter, proof.check): proof for proof in read_proofs(rig)}
    before = dict(known)
    for proof in found:
        old = known.get((proof.converter, proof.check))
        if old and old.miss and old.pulsed and not proof.pulsed:
            continue
        if old or proof.miss or rig.converters[proof.converter].profile:
            known[proof.converter, proof.check] = proof
    if known != before:
        stored = {"version": VERSION, "checks": [proof._asdict() for proof in known.values()]}
        proofs_path(rig).write_text(json.dumps(stored, indent=1) + "\n", encoding="utf-8")


def failed_proof(rig: Rig) -> str | None:
    """Why the rig must not be armed, if a check has shown that."""
    try:
        proofs = read_proofs(rig)
    except InputError as error:
        return str(error)
    for proof in proofs:
        if proof.miss:
            command = "hil check --pulse" if proof.pulsed else "hil check"
            return (
                f"converter {proof.converter} missed its {proof.check} check: {proof.miss}; "
                f"it must pass {command} first (see {proofs_path(rig)})"
            )
    return None


def unproved(rig: Rig) -> list[str]:
    """A warning for each converter that may hold its last setpoint if this host dies."""
    proved = {proof.converter for proof in read_proofs(rig) if proof.check == "dead-man"}
    return [
        f"converter {name} has not been seen to withdraw when the host goes silent; run hil check"
        for name, converter in rig.converters.items()
        if converter.profile and name not in proved
    ]
