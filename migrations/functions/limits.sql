-- Concurrency limits, for a job type and for each key. They are applied inside a claim, so nothing here
-- waits for a lock.

-- The concurrency keys that a job occupies, with the limit of each. `per` maps `org`, or a field of the
-- payload, to a limit. Jobs that lack the field share one key.
create or replace function tickwell.concurrency_keys(per jsonb, payload jsonb, org text) returns table (key text, most int)
language sql stable as $$
    select rule.key || '=' || case when length(owner) > 100 then md5(owner) else owner end, rule.value::int
    from jsonb_each(per) as rule,
        coalesce(case when rule.key = 'org' then coalesce(org, payload ->> 'org') else payload ->> rule.key end, '') as owner
$$;

create or replace function tickwell.keys_in_use(wanted_type text, per jsonb) returns jsonb
language plpgsql as $$
begin
    return (
        select coalesce(jsonb_object_agg(key, count), '{}') from (
            select occupied.key, count(*)
            from tickwell.job_queue as j, tickwell.concurrency_keys(per, j.payload, j.org) as occupied
            where j.status = 'running' and j.job_type = wanted_type
            group by occupied.key
        ) as counted
    );
end $$;

-- Puts held jobs back in line as far as their keys have room. Costs a probe for each key, not each job.
create or replace function tickwell.release_held_jobs(wanted_type text, per jsonb) returns void
language plpgsql as $$
declare
    key text := '';
    in_use jsonb;
    room int;
begin
    loop
        select held_for into key from tickwell.job_queue
        where job_type = wanted_type and held_for > key order by held_for limit 1;
        exit when not found;
        in_use := coalesce(in_use, tickwell.keys_in_use(wanted_type, per));
        -- A limit that the code no longer declares holds nothing back.
        room := coalesce((per ->> split_part(key, '=', 1))::int - coalesce((in_use ->> key)::int, 0), 1000);
        if room > 0 then
            update tickwell.job_queue set held_for = null
            where id = any (array(
                select id from tickwell.job_queue where job_type = wanted_type and held_for = key
                order by tickwell.priority_rank(priority), run_at, id limit room for update skip locked
            ));
        end if;
    end loop;
end $$;

-- Picks from a lane what its job type's limits allow. A job whose key is full steps out of line, so that
-- the next claim need not look at it again. `look_again` is set if the answer may soon be different.
create or replace function tickwell.pick_within_limits(
    wanted_type text, wanted_queue text, wanted_priority text, limits jsonb, slots int, now timestamptz,
    out ids bigint[], out look_again timestamptz
)
language plpgsql as $$
declare
    per jsonb := coalesce(limits -> 'per', '{}');
    in_use jsonb;
    job record;
    full_key text;
    held int := 0;
begin
    ids := '{}';
    -- Held until commit, so whoever counts next sees this claim.
    if not pg_try_advisory_xact_lock(hashtext('tickwell.limit'), hashtext(wanted_type)) then
        look_again := now + interval '10 ms';
        return;
    end if;
    if limits ? 'total' then
        select least(slots, (limits ->> 'total')::int - count(*)) into slots
        from tickwell.job_queue where status = 'running' and job_type = wanted_type;
    end if;
    if slots <= 0 then
        return;
    end if;

    in_use := tickwell.keys_in_use(wanted_type, per);
    for job in
        select id, payload, org from tickwell.job_queue
        where job_type = wanted_type and queue = wanted_queue and priority = wanted_priority and run_at <= now
            and status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
            and (start_by is null or start_by >= now)
        order by run_at, id limit slots + case when per = '{}' then 0 else 1000 end for update skip locked
    loop
        select key into full_key from tickwell.concurrency_keys(per, job.payload, job.org)
        where (in_use ->> key)::int >= most limit 1;
        if found then
            update tickwell.job_queue set held_for = full_key where id = job.id;
            held := held + 1;
            -- The key's holder may be finishing just now, and would not see this job step out.
            look_again := case when held < 1000 then now + interval '50 ms' else now end;
        else
            ids := ids || job.id;
            exit when cardinality(ids) = slots;
            select in_use || coalesce(jsonb_object_agg(key, coalesce((in_use ->> key)::int, 0) + 1), '{}') into in_use
            from tickwell.concurrency_keys(per, job.payload, job.org);
        end if;
    end loop;
end $$;
