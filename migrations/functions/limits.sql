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
create or replace function tickwell.concurrency_keys(per jsonb, payload jsonb, org text)
returns table (key text, most int)
language sql stable as $$
    select tickwell.concurrency_key(rule.key, tickwell.owner_by(rule.key, payload, org)), rule.value::int
    from jsonb_each(per) as rule
$$;

-- `taken` are jobs that this claim has picked, and not yet marked as running.
create or replace function tickwell.occupants(wanted_type text, taken bigint[]) returns table (payload jsonb, org text)
language sql stable as $$
    select payload, org::text from tickwell.job_queue where status = 'running' and job_type = wanted_type
    union all
    -- As a plain comparison, the type could lead the planner away from the primary key.
    select payload, org::text from tickwell.job_queue where id = any (taken) and job_type || '' = wanted_type
$$;

create or replace function tickwell.keys_in_use(wanted_type text, per jsonb, taken bigint[]) returns jsonb
language plpgsql as $$
begin
    return (
        select coalesce(jsonb_object_agg(key, count), '{}') from (
            select occupied.key, count(*)
            from tickwell.occupants(wanted_type, taken) as j,
                tickwell.concurrency_keys(per, j.payload, j.org) as occupied
            group by occupied.key
        ) as counted
    );
end $$;

-- Null for a key that has no limit, as when the code no longer declares it.
create or replace function tickwell.room_for(key text, per jsonb, in_use jsonb) returns int
language sql immutable
return (per ->> split_part(key, '=', 1))::int - coalesce((in_use ->> key)::int, 0);

-- Locks the first due jobs from a position on, and says when the first was due. Starting at a position
-- spares a walk over the dead entries before it.
create or replace function tickwell.due_in_lane(
    lane tickwell.lane, since timestamptz, since_id bigint, now timestamptz, slots int,
    out ids bigint[], out first_at timestamptz
)
language plpgsql as $$
begin
    select coalesce(array_agg(id), '{}'), min(run_at) into ids, first_at from (
        select id, run_at from tickwell.jobs_in_line
        where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
            and (run_at, id) >= (since, since_id) and run_at <= now
            and tickwell.may_start(start_by, schedule, scheduled_for, now)
        order by run_at, id limit slots for no key update skip locked
    ) as due;
end $$;

-- Up to `slots` held jobs whose keys have room. The keys take turns, from the one after `last_key`.
-- They are `sure` to fit if those keys are all that is limited.
create or replace function tickwell.held_candidates(
    lane tickwell.lane, per jsonb, in_use jsonb, slots int, now timestamptz, inout last_key text, out ids bigint[],
    out sure boolean
)
language plpgsql as $$
begin
    with recursive turn (key, wrapped, is_new) as (
        select last_key collate "C", false, false
        union all
        select coalesce(next.key, ''), wrapped or next.key is null, next.key is not null
        from turn left join lateral (
            select j.held_for as key from tickwell.held_jobs as j
            where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
                and j.held_for > turn.key
            order by j.held_for limit 1
        ) as next on true
        where not wrapped or next.key <= last_key
    )
    select array_agg(id), coalesce((array_agg(key))[count(*)], last_key), bool_and(per - split_part(key, '=', 1) = '{}')
    into ids, last_key, sure
    from (
        select job.id, turn.key from turn, lateral (
            select id from tickwell.held_jobs
            where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
                and held_for = turn.key
                and (gate is null or gate = 'open') and tickwell.may_start(start_by, schedule, scheduled_for, now)
            order by run_at, id limit greatest(least(tickwell.room_for(turn.key, per, in_use), slots), 0)
            for no key update skip locked
        ) as job
        where is_new limit slots
    ) as picked;
end $$;

-- Up to `slots` jobs, shared among the owners that come after `last_owner` and whose own keys have room.
-- Null if no job of the lane is sorted by owner.
create or replace function tickwell.fair_candidates(
    lane tickwell.lane, field text, per jsonb, in_use jsonb, slots int, now timestamptz, inout last_owner text,
    out ids bigint[]
)
language plpgsql as $$
declare
    owners text[];
begin
    -- Each owner's oldest job. With as many owners as slots, that is all.
    with recursive turn (owner, id, wrapped) as (
        select last_owner collate "C", null::bigint, false
        union all
        select coalesce(next.owner, ''), next.id, wrapped or next.id is null
        from turn left join lateral (
            select j.owner, j.id from tickwell.jobs_in_line as j
            where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
                and sorted and j.owner > turn.owner
                and run_at <= now and tickwell.may_start(start_by, schedule, scheduled_for, now)
            order by j.owner, run_at, j.id limit 1 for no key update skip locked
        ) as next on true
        where not wrapped or next.owner <= last_owner
    )
    select array_agg(owner), array_agg(id) into owners, ids from (
        select owner, id from turn
        where id is not null
            and (not per ? field or tickwell.room_for(tickwell.concurrency_key(field, owner), per, in_use) > 0)
        limit slots
    ) as first;
    last_owner := coalesce(owners[cardinality(owners)], last_owner);
    if cardinality(ids) = slots then
        return;
    end if;

    ids := array(
        select job.id from unnest(owners) with ordinality as turn (owner, place), lateral (
            select id from tickwell.jobs_in_line as j
            where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
                -- With a plain equality, the index of the whole lane would give the order too, and might be chosen.
                and sorted and j.owner between turn.owner and turn.owner
                and run_at <= now and tickwell.may_start(start_by, schedule, scheduled_for, now)
            order by j.owner, run_at, id
            limit least(
                (slots + cardinality(owners) - place) / cardinality(owners),
                case when per ? field then
                    tickwell.room_for(tickwell.concurrency_key(field, turn.owner), per, in_use)
                end
            )
            for no key update skip locked
        ) as job
    );
    if ids = '{}' then
        perform from tickwell.jobs_in_line
        where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live) and sorted
            and tickwell.may_start(start_by, schedule, scheduled_for, now)
        order by owner limit 1;
        ids := case when found then ids end;
    end if;
end $$;

-- Takes the candidates that fit, up to `slots`. One whose key is full steps out of line, so that the next claim need
-- not look at it again.
create or replace function tickwell.admit(
    candidates bigint[], per jsonb, slots int, in_use jsonb, out ids bigint[], out held int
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
        select j.id,
               array(select occupied.key from tickwell.concurrency_keys(per, j.payload, j.org) as occupied) as keys
        from unnest(candidates) as candidate (id),
            lateral (select * from tickwell.job_queue where id = candidate.id offset 0) as j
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

-- Takes up to `slots` jobs that fit from the head of the line, and holds those that stand in their way.
create or replace function tickwell.admit_from_line(
    lane tickwell.lane, per jsonb, in_use jsonb, slots int, now timestamptz, inout since timestamptz,
    inout since_id bigint, out ids bigint[], out again timestamptz
)
language plpgsql as $$
declare
    due record;
    admitted record;
    held int := 0;
begin
    loop
        -- Each round decides afresh, and looks further the more has been held.
        due := tickwell.due_in_lane(lane, since, since_id, now, slots + held);
        ids := due.ids;
        exit when ids = '{}';
        since := due.first_at;
        since_id := ids[1];
        exit when per = '{}';
        admitted := tickwell.admit(ids, per, slots, in_use);
        ids := admitted.ids;
        exit when admitted.held = 0;
        held := held + admitted.held;
        -- A key's holder may be finishing just now, and would not see these jobs step out.
        again := case when held < 500 then now + interval '50 ms' else now end;
        exit when cardinality(ids) = slots or held >= 500;
    end loop;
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
    per jsonb := coalesce(rules #> '{limits,per}', '{}');
    last_key text := coalesce(memory ->> 0, '');
    last_owner text := coalesce(memory ->> 1, '');
    line_first boolean := rules ? 'fair' and memory -> 2 is distinct from 'true';
    in_use jsonb;
    from_line boolean;
    room int;
    held record;
    fair record;
    line record;
    admitted record;
    sure boolean;
    candidates bigint[];
begin
    ids := '{}';
    if rules ? 'limits' then
        -- Held until commit, so whoever counts next sees this claim.
        if not pg_try_advisory_xact_lock(hashtext('tickwell.limit'), hashtext(lane.job_type)) then
            obstacle := 'contended';
            return;
        elsif rules -> 'limits' ? 'total' then
            select (rules #> '{limits,total}')::int - count(*) into room from tickwell.occupants(lane.job_type, taken);
            slots := least(slots, room);
        end if;
    end if;

    foreach from_line in array array[line_first, not line_first] loop
        exit when cardinality(ids) >= slots;
        if per <> '{}' then
            in_use := tickwell.keys_in_use(lane.job_type, per, taken || ids);
        end if;
        candidates := null;
        if not from_line then
            held := tickwell.held_candidates(lane, per, in_use, slots - cardinality(ids), now, last_key);
            continue when held.ids is null;
            last_key := held.last_key;
            candidates := held.ids;
            sure := held.sure;
        elsif rules ? 'fair' then
            fair := tickwell.fair_candidates(
                lane, rules ->> 'fair', per, in_use, slots - cardinality(ids), now, last_owner
            );
            last_owner := fair.last_owner;
            candidates := fair.ids;
            sure := per - (rules ->> 'fair') = '{}';
            if sure and per <> '{}' then
                -- Until it is sorted, a job may stand under its `org`, or under a field that was declared earlier.
                sure := not exists (
                    select from tickwell.job_queue where id = any (candidates)
                        and coalesce(fair_owner, org) <> tickwell.owner_by(rules ->> 'fair', payload, org)
                );
            end if;
            -- An owner with fewer jobs than its share has left slots for the others.
            again := case when candidates <> '{}' then now else again end;
        end if;

        -- In a fair lane with nobody's turn to keep, jobs need not wait to be sorted.
        if candidates is null then
            line := tickwell.admit_from_line(lane, per, in_use, slots - cardinality(ids), now, since, since_id);
            ids := ids || line.ids;
            since := line.since;
            since_id := line.since_id;
            again := least(again, line.again);
        elsif sure then
            ids := ids || candidates;
        else
            admitted := tickwell.admit(candidates, per, slots - cardinality(ids), in_use);
            ids := ids || admitted.ids;
            again := case when admitted.held > 0 then now else again end;
        end if;
    end loop;

    if cardinality(ids) >= room then
        obstacle := 'full';
    elsif cardinality(ids) < slots and per <> '{}' then
        obstacle := case when rules ? 'fair' or exists (
            select from tickwell.held_jobs
            where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
        ) then 'held' end;
    end if;
    memory := jsonb_build_array(last_key, last_owner, line_first);
end $$;


-- Gives due jobs of a fair lane their place in the index of owners, where the enqueue did not. It looks at the newest,
-- and at `batch` from a position on. Returns how many it sorted, and the position to go on from, or nulls at the end.
create or replace function tickwell.sort_by_owner(
    lane tickwell.lane, field text, since float8, since_id bigint, batch int, out moved int, out until float8,
    out until_id bigint
)
language plpgsql
set enable_seqscan = off set enable_bitmapscan = off set jit = off set plan_cache_mode = force_generic_plan
as $$
declare
    now timestamptz := clock_timestamp();
    unsorted bigint[];
begin
    with due as not materialized (
        select id, run_at,
               not sorted or owner <> tickwell.turn_name(tickwell.owner_by(field, payload, org)) as misplaced
        from tickwell.jobs_in_line
        where (job_type, queue, priority, live) = (lane.job_type, lane.queue, lane.priority, lane.live)
            and run_at <= now
    ),
    swept as (select * from due where (run_at, id) > (to_timestamp(since), since_id) order by run_at, id limit batch),
    newest as (select * from due order by run_at desc, id desc limit 100)
    select array(select id from swept where misplaced union select id from newest where misplaced),
           date_part('epoch', last.run_at), last.id
    into unsorted, until, until_id
    from (select) as always
    left join (select * from swept order by run_at, id offset greatest(batch - 1, 0)) as last on true;

    update tickwell.job_queue set fair_owner = tickwell.turn_name(tickwell.owner_by(field, payload, org))
    where id = any (array(select id from tickwell.job_queue where id = any (unsorted) for no key update skip locked));
    get diagnostics moved = row_count;
end $$;
