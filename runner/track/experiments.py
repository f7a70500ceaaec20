"""Find or make a result folder's MLflow experiment.

Each folder has its own, since an experiment has one summary and one place for artifacts. The first
folder to ask for a name gets it, and the others get the name with the start of their id.
"""

from contextlib import suppress

from mlflow import MlflowClient
from mlflow.entities import Experiment, ViewType
from mlflow.exceptions import MlflowException

from runner.track.database import move_artifacts
from runner.track.destination import Destination, Owner, local_path

KEY = "scenario_select.key"
_OWNER, _NAME, _CLAIM = "scenario_select.owner", "scenario_select.name", "scenario_select.claim."


def open_experiment(client: MlflowClient, destination: Destination, owner: Owner | None) -> str:
    """Give the id of the folder's experiment, active and with its artifacts where the folder is."""
    if owner is None:
        found = _in_own_database(client, destination)
    else:
        found = _in_shared_store(client, destination, owner)
    _restore(client, found)
    old, new = found.artifact_location, destination.artifacts and destination.artifacts.as_uri()
    if new and old != new and KEY in found.tags:  # an experiment that the user made keeps its place
        move_artifacts(destination.uri, found.experiment_id, old, new)
    return found.experiment_id


def _in_own_database(client: MlflowClient, destination: Destination) -> Experiment:
    """Give the folder's one experiment, whatever it was called before."""
    name = destination.experiment
    ours = sorted(_tagged(client, KEY, "sweep"), key=lambda each: each.lifecycle_stage != "active")
    if not ours:
        return client.get_experiment_by_name(name) or _create(client, destination, name, None)
    found = ours[0]
    if found.tags.get(_NAME, found.name) != name and not client.get_experiment_by_name(name):
        _restore(client, found)
        client.rename_experiment(found.experiment_id, name)
        client.set_experiment_tag(found.experiment_id, _NAME, name)
    return found


def _in_shared_store(client: MlflowClient, destination: Destination, owner: Owner) -> Experiment:
    name = destination.experiment
    for found in _tagged(client, _OWNER, owner.id):
        if found.tags.get(_NAME) == name:
            return found
    if client.get_experiment_by_name(name) is None:
        try:
            return _create(client, destination, name, owner)
        except MlflowException:
            if client.get_experiment_by_name(name) is None:  # or another sweep was quicker
                raise
    named = client.get_experiment_by_name(name)
    assert named
    place = destination.artifacts
    if destination.history and (place is None or named.artifact_location == place.as_uri()):
        return named
    if _is_free_for(client, named, destination, owner) and _claim(client, named, name, owner):
        return named
    return _create(client, destination, f"{name}-{owner.id[:8]}", owner)


def _is_free_for(
    client: MlflowClient, found: Experiment, destination: Destination, owner: Owner
) -> bool:
    """Whether an experiment has no owner, and holds either this folder's runs or no sweep's."""
    if _OWNER in found.tags:
        return False
    if not client.search_runs([found.experiment_id], f"tags.`{KEY}` != ''", ViewType.ALL, 1):
        return found.lifecycle_stage == "active"
    if owner.run_id is None:
        place = destination.artifacts and local_path(found.artifact_location)
        is_anothers = place and place != destination.artifacts and place.exists()
        return (owner.had_results or destination.history) and not is_anothers
    try:
        return client.get_run(owner.run_id).info.experiment_id == found.experiment_id
    except MlflowException as error:
        if error.error_code != "RESOURCE_DOES_NOT_EXIST":
            raise
        return False


def _claim(client: MlflowClient, found: Experiment, name: str, owner: Owner) -> bool:
    """Try to become the owner. Of two that try at once, at least one sees the other's claim."""
    _restore(client, found)
    client.set_experiment_tag(found.experiment_id, _CLAIM + owner.id, "")
    tags = client.get_experiment(found.experiment_id).tags
    if sum(tag.startswith(_CLAIM) for tag in tags) > 1:
        with suppress(MlflowException):  # an older server cannot
            client.delete_experiment_tag(found.experiment_id, _CLAIM + owner.id)
        return False
    client.set_experiment_tag(found.experiment_id, _NAME, name)
    client.set_experiment_tag(found.experiment_id, _OWNER, owner.id)
    return True


def _create(
    client: MlflowClient, destination: Destination, name: str, owner: Owner | None
) -> Experiment:
    tags = {KEY: "sweep", _NAME: destination.experiment} | ({_OWNER: owner.id} if owner else {})
    tags["mlflow.experimentKind"] = "custom_model_development"  # opens the UI on the table of runs
    place = destination.artifacts.as_uri() if destination.artifacts else None
    return client.get_experiment(client.create_experiment(name, place, tags))


def _tagged(client: MlflowClient, tag: str, value: str) -> list[Experiment]:
    return client.search_experiments(ViewType.ALL, filter_string=f"tags.`{tag}` = '{value}'")


def _restore(client: MlflowClient, found: Experiment) -> None:
    if client.get_experiment(found.experiment_id).lifecycle_stage != "active":
        client.restore_experiment(found.experiment_id)
