import json

from tests.schedule_files.test_cronjobs import SAMPLE, cronjob

ROUTE = "/api/schedule-set/import"


def test_cronjobs_are_imported_with_notes_or_refused_by_name(api):
    as_windows_saves_it = "\ufeff" + SAMPLE.read_text(encoding="utf-8").replace("\n", "\r\n")
    file = {"format": "kubernetes", "text": as_windows_saves_it, "prefix": "shop:"}
    tried = api.post(ROUTE, json=file | {"dryRun": True}).json()
    assert [change["name"] for change in tried["changes"]] == ["shop:export", "shop:sweep"]
    assert any("TICKWELL_SECRET_SHOP_DB_URI" in note for note in tried["notes"])
    assert api.post(ROUTE, json=file).json() == tried
    assert api.get("/api/schedules/shop:export").json()["overlap"] == "queue"
    assert api.post(ROUTE, json=file).json()["changes"] == []

    file["text"] = json.dumps(cronjob("bare", container={"command": None, "args": ["sweep"]}))
    refused = api.post(ROUTE, json=file)
    assert refused.is_client_error and "CronJob bare: it has no command" in refused.text
    api.post(ROUTE, json=file | {"entrypoint": "shop"})
    assert api.get("/api/schedules/shop:bare").json()["payload"]["command"] == "exec shop sweep"
