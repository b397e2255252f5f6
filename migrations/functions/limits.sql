-- Concurrency limits, for a job type and for each key, and turns between the owners of a `fair` type.
-- They are applied inside a claim, so nothing here waits for a lock.

-- Whom a job belongs to, by `org` or by a field of its payload. Jobs that lack the field belong to ''.
create or replace function tickwell.owner_by(field text, payload jsonb, org text) returns text
language sql immutable
return coalesce(case when field = 'org' then coalesce(org, payload ->> 'org') else payload ->> field end, '');

-- An owner as the index holds it: short enough, and never empty.
create or replace function tickwell.turn_name(owner text) returns text
language sql immutable
return case when owner = '' then ' ' when length(owner) > 200 then md5(owner) else owner end;

create or replace function tickwell.concurrency_key(field text, owner text) returns text
language sql immutable
return field || '=' || case when owner = ' ' then '' when length(owner) > 100 then md5(owner) else owner end;

-- The concurrency keys that a job occupies, with the limit of each. `per` maps fields to limits.
create or replace function tickwell.concurrency_keys(per jsonb, payload jsonb, org text) returns table (key text, most int)
language sql stable as $$
    select tickwell.concurrency_key(rule.key, tickwell.owner_by(rule.key, payload, org)), rule.value::int
    from jsonb_each(per) as rule
$$;

create or replace function tickwell.keys_in_use(wanted_type text, per jsonb, taken bigint[]) returns jsonb
language plpgsql as $$
begin
    return (
        select coalesce(jsonb_object_agg(key, count), '{}') from (
            select occupied.key, count(*)
            from (
                select payload, org from tickwell.job_queue where status = 'running' and job_type = wanted_type
                union all
                select payload, org from tickwell.job_queue where id = any (taken)
            ) as j, tickwell.concurrency_keys(per, j.payload, j.org) as occupied
            group by occupied.key
        ) as counted
    );
end $$;

-- Null for a key that has no limit, as when the code no longer declares it.
create or replace function tickwell.room_for(key text, per jsonb, in_use jsonb) returns int
language sql immutable
return (per ->> split_part(key, '=', 1))::int - coalesce((in_use ->> key)::int, 0);

-- Locks the first due jobs from a position on, and says when the first and the last were due. Starting at a position
-- spares a walk over the dead entries before it.
create or replace function tickwell.due_in_lane(
    lane tickwell.lane, since timestamptz, since_id bigint, now timestamptz, slots int,
    out ids bigint[], out first_at timestamptz, out last_at timestamptz
)
language plpgsql as $$
begin
    select coalesce(array_agg(id), '{}'), min(run_at), max(run_at) into ids, first_at, last_at from (
        select id, run_at from tickwell.jobs_in_line
        where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
            and (run_at, id) >= (since, since_id) and run_at <= now and tickwell.may_start(start_by, schedule, scheduled_for, now)
        order by run_at, id limit slots for no key update skip locked
    ) as due;
end $$;

-- Up to `slots` held jobs whose keys have room. The keys take turns, from the one after `last_key`.
create or replace function tickwell.held_candidates(
    lane tickwell.lane, per jsonb, in_use jsonb, slots int, now timestamptz, inout last_key text, out ids bigint[]
)
language plpgsql as $$
declare
    began text := coalesce(last_key, '');
    key text := began;
    wrapped boolean := began = '';
    room int;
begin
    ids := '{}';
    while cardinality(ids) < slots loop
        select held_for into key from tickwell.held_jobs
        where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live) and held_for > key
        order by held_for limit 1;
        if not found and not wrapped then
            key := '';
            wrapped := true;
            continue;
        end if;
        exit when not found or (wrapped and began <> '' and key > began collate "C");
        room := least(tickwell.room_for(key, per, in_use), slots - cardinality(ids));
        continue when room <= 0;
        last_key := key;
        ids := ids || array(
            select id from tickwell.held_jobs
            where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live) and held_for = key
                and (gate is null or gate = 'open') and tickwell.may_start(start_by, schedule, scheduled_for, now)
            order by run_at, id limit room for no key update skip locked
        );
    end loop;
end $$;

-- Up to `slots` jobs, shared among the owners that come after `last_owner` and whose own keys have room.
create or replace function tickwell.fair_candidates(
    lane tickwell.lane, field text, per jsonb, in_use jsonb, slots int, now timestamptz,
    inout last_owner text, out ids bigint[]
)
language plpgsql as $$
declare
    owners text[];
begin
    owners := array(
        with recursive later (owner) as (
            select last_owner collate "C"
            union all
            select (
                select j.owner from tickwell.jobs_in_line as j
                where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
                    and sorted and j.owner > later.owner order by j.owner limit 1
            ) from later where later.owner is not null
        ),
        earlier (owner) as (
            select '' collate "C"
            union all
            select (
                select j.owner from tickwell.jobs_in_line as j
                where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
                    and sorted and j.owner > earlier.owner and j.owner <= last_owner order by j.owner limit 1
            ) from earlier where earlier.owner is not null
        )
        select owner from ((select owner from later offset 1) union all (select owner from earlier offset 1)) as turn
        where owner is not null and coalesce(tickwell.room_for(tickwell.concurrency_key(field, owner), per, in_use) > 0, true)
        limit slots
    );
    last_owner := coalesce(owners[cardinality(owners)], last_owner);
    ids := array(
        select job.id from unnest(owners) with ordinality as turn (owner, place), lateral (
            select id from tickwell.jobs_in_line as j
            where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
                and sorted and j.owner = turn.owner and run_at <= now and tickwell.may_start(start_by, schedule, scheduled_for, now)
            order by run_at, id
            limit least(
                (slots + cardinality(owners) - place) / cardinality(owners),
                tickwell.room_for(tickwell.concurrency_key(field, turn.owner), per, in_use)
            )
            for no key update skip locked
        ) as job
    );
end $$;

-- Takes the candidates that fit, up to `slots`. One whose key is full steps out of line, so that the next claim need
-- not look at it again.
create or replace function tickwell.admit(
    candidates bigint[], per jsonb, slots int, inout in_use jsonb, out ids bigint[], out held int
)
language plpgsql as $$
declare
    job record;
    key text;
    full_key text;
    held_ids bigint[] := '{}';
    held_keys text[] := '{}';
begin
    ids := '{}';
    for job in
        select j.id, array(select occupied.key from tickwell.concurrency_keys(per, j.payload, j.org) as occupied) as keys
        from unnest(candidates) as candidate (id), lateral (select * from tickwell.job_queue where id = candidate.id offset 0) as j
    loop
        full_key := null;
        foreach key in array job.keys loop
            if tickwell.room_for(key, per, in_use) <= 0 then
                full_key := key;
            end if;
        end loop;
        if full_key is not null then
            held_ids := held_ids || job.id;
            held_keys := held_keys || full_key;
        elsif cardinality(ids) < slots then
            ids := ids || job.id;
            foreach key in array job.keys loop
                in_use := in_use || jsonb_build_object(key, coalesce((in_use ->> key)::int, 0) + 1);
            end loop;
        end if;
    end loop;
    held := cardinality(held_ids);
    if held > 0 then
        update tickwell.job_queue set held_for = held_keys[array_position(held_ids, id)] where id = any (held_ids);
    end if;
end $$;

-- Picks from a lane whose job type has `limits` or is `fair`, or that has held jobs. Those go first, as the oldest.
-- In a fair lane they do so every other time, or they could keep all other owners out.
--
-- `memory` is the worker's to keep between visits. `again` is set if a visit may soon give more. The `obstacle` is
-- 'contended' if another claim has the limits' lock, 'full' if the type is at its limit, or 'held' if keys are.
create or replace function tickwell.pick_by_rules(
    lane tickwell.lane, rules jsonb, slots int, now timestamptz, taken bigint[], inout since timestamptz,
    inout since_id bigint, inout memory jsonb, out ids bigint[], out again timestamptz, out obstacle text
)
language plpgsql as $$
declare
    per jsonb := coalesce(rules -> 'limits' -> 'per', '{}');
    in_use jsonb := '{}';
    last_key text := memory ->> 0;
    last_owner text := coalesce(memory ->> 1, '');
    line_first boolean := rules ? 'fair' and not coalesce((memory ->> 2)::boolean, false);
    source text;
    found_some record;
    candidates bigint[];
    admitted record;
    room int;
    wanted int;
    held int := 0;
begin
    ids := '{}';
    -- Held until commit, so whoever counts next sees this claim.
    if rules ? 'limits' and not pg_try_advisory_xact_lock(hashtext('tickwell.limit'), hashtext(lane.job_type)) then
        obstacle := 'contended';
        return;
    end if;
    -- What this claim has `taken` from the type's other lanes is not yet marked as running.
    if rules ? 'limits' and taken <> '{}' then
        taken := array(select id from tickwell.job_queue where id = any (taken) and job_type || '' = lane.job_type);
    end if;
    if rules -> 'limits' ? 'total' then
        select (rules -> 'limits' ->> 'total')::int - count(*) - cardinality(taken) into room
        from tickwell.job_queue where status = 'running' and job_type = lane.job_type;
        slots := least(slots, room);
    end if;
    if per <> '{}' and slots > 0 then
        in_use := tickwell.keys_in_use(lane.job_type, per, taken);
    end if;

    foreach source in array case when line_first then '{line,held}' else '{held,line}' end::text[] loop
        wanted := slots - cardinality(ids);
        exit when wanted <= 0;
        candidates := null;
        if source = 'held' then
            found_some := tickwell.held_candidates(lane, per, in_use, wanted, now, last_key);
            last_key := found_some.last_key;
            candidates := found_some.ids;
        elsif rules ? 'fair' then
            found_some := tickwell.fair_candidates(lane, rules ->> 'fair', per, in_use, wanted, now, last_owner);
            last_owner := found_some.last_owner;
            -- With nobody's turn to keep, jobs need not wait to be sorted.
            if found_some.ids <> '{}' or exists (
                select from tickwell.jobs_in_line
                where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live) and sorted
                    and tickwell.may_start(start_by, schedule, scheduled_for, now)
                order by owner
            ) then
                candidates := found_some.ids;
                again := case when candidates <> '{}' then now end;
            end if;
        end if;

        if candidates is null then
            -- Looks further the more it has had to hold.
            loop
                found_some := tickwell.due_in_lane(lane, since, since_id, now, wanted + held + cardinality(ids));
                exit when found_some.ids <@ ids;
                since := found_some.first_at;
                since_id := found_some.ids[1];
                admitted := tickwell.admit(array(select id from unnest(found_some.ids) as id where id <> all (ids)), per, wanted, in_use);
                ids := ids || admitted.ids;
                in_use := admitted.in_use;
                held := held + admitted.held;
                wanted := slots - cardinality(ids);
                exit when wanted = 0 or admitted.held = 0;
                if held >= 500 then
                    again := now;
                    exit;
                end if;
            end loop;
        elsif per = '{}' then
            ids := ids || candidates;
        elsif candidates <> '{}' then
            admitted := tickwell.admit(candidates, per, wanted, in_use);
            ids := ids || admitted.ids;
            in_use := admitted.in_use;
            held := held + admitted.held;
            again := case when admitted.held > 0 then now else again end;
        end if;
    end loop;

    if held > 0 then
        -- A key's holder may be finishing just now, and would not see these jobs step out.
        again := least(again, now + interval '50 ms');
    end if;
    if cardinality(ids) >= room then
        obstacle := 'full';
    elsif cardinality(ids) < slots and per <> '{}' and (rules ? 'fair' or exists (
        select from tickwell.held_jobs where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
    )) then
        obstacle := 'held';
    end if;
    memory := jsonb_build_array(last_key, last_owner, line_first);
end $$;


-- Gives due jobs of a fair lane their place in the index of owners, where the enqueue did not. It looks at the newest,
-- and at `batch` from a position on. Returns how many it sorted, and the position to go on from, or nulls at the end.
create or replace function tickwell.sort_by_owner(
    lane tickwell.lane, field text, since float8, since_id bigint, batch int, out moved int, out until float8, out until_id bigint
)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
    now timestamptz := clock_timestamp();
    unsorted bigint[];
begin
    with due as not materialized (
        select id, run_at, not sorted or owner <> tickwell.turn_name(tickwell.owner_by(field, payload, org)) as misplaced
        from tickwell.jobs_in_line
        where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live) and run_at <= now
    ),
    swept as (select * from due where (run_at, id) > (to_timestamp(since), since_id) order by run_at, id limit batch),
    newest as (select * from due order by run_at desc, id desc limit 100)
    select array(select id from swept where misplaced union select id from newest where misplaced), date_part('epoch', last.run_at), last.id
    into unsorted, until, until_id
    from (select) as always left join (select * from swept order by run_at, id offset greatest(batch - 1, 0)) as last on true;

    update tickwell.job_queue set fair_owner = tickwell.turn_name(tickwell.owner_by(field, payload, org))
    where id = any (array(select id from tickwell.job_queue where id = any (unsorted) for no key update skip locked));
    get diagnostics moved = row_count;
end $$;
