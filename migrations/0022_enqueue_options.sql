-- `enqueue` gains arguments. Renamed and not dropped, since a user's view or function may depend on it.
alter function tickwell.enqueue(text, jsonb, text, timestamptz, text, text, text, int, boolean) rename to enqueue_plain;
