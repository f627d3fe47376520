"""A result.json of any release as today's. Its format_version is its rule's, so only its keys tell its age."""

from coda_spark.schemas.json_files import Json
from coda_spark.schemas.migrations.job import REMOVED_SETTINGS


def migrate(stored: Json) -> Json:
    """Return the result without the deleted settings, and with whatever its release did not record left empty."""
    result: Json = {"gains": None, "findings": [], "overlap": {}, "leaves": [], "covariates": {}, "labels": {}}
    result |= {"binary_outcome": False} | stored
    result["settings"] = {name: value for name, value in stored["settings"].items() if name not in REMOVED_SETTINGS}
    result["sources"] = {name: {"lent": source["used"]} | source for name, source in stored["sources"].items()}
    if stored["kind"] == "model":
        result = {"honest_value": None, "held_out_patients": 0, "firmness": None} | result
        result["primary_only"] = {"honest_value": None} | stored["primary_only"]
        result["search"] = {"rewards": None, "quieted_by": [], "levels": []} | stored["search"]
    if "outcome" not in stored and (horizon := stored["settings"].get("horizon")):
        result["outcome"] = _words_for_a_time(f"{horizon:,.12g}$unit", stored["settings"].get("measure"))
    if "assuming" not in stored:  # it has only the intervals that it quotes
        method = stored["settings"]["method"]
        quoted = {key: result.get(key) for key in ("value", "honest_value", "gains")}
        result["assuming"] = {"robust" if method == "primary" else method: quoted}
    return result


def _words_for_a_time(horizon: str, measure: str | None) -> Json:
    """Return the words for a time to an event, for a result from before they were stored."""
    free = f"free of $event $for {horizon}"
    chances = {"risk": f"chance of $event $within {horizon}", "survival": f"chance of being {free}"}
    return {
        "quantity": chances.get(str(measure), f"$time, counted up to {horizon},"),
        "is_chance": measure in chances,
        "event": f"$event $within {horizon}" if measure == "risk" else f"been {free}",
        "assumption": f"The outcome is a time to an event, up to a horizon of {horizon}. Patients whose follow-up "
        "ended earlier are taken to fare as others with the same characteristics and treatment do.",
        "states": {"event": "Had the event", "censored": "Censored earlier", "reached": "Followed to the horizon"},
    }
