-- No unique keys: whatever ran twice must show.
create table ledger (tick timestamptz, number int, worker_memory bigint, at timestamptz default clock_timestamp());
create table expected (first_tick timestamptz, last_tick timestamptz, jobs int);
insert into expected (jobs) values (0);

create view verdict as
with ticks as (
    select count(ledger.tick) as runs
    from expected cross join generate_series(first_tick, last_tick, '1 second') as due
    left join ledger on ledger.tick = due group by due
), jobs as (
    select count(ledger.number) as runs
    from expected cross join generate_series(1, jobs) as wanted
    left join ledger on ledger.number = wanted group by wanted
), counts as (
    select (select count(*) from ticks) as ticks,
           (select count(*) from ticks where runs = 0) as ticks_missed,
           (select count(*) from ticks where runs > 1) as ticks_doubled,
           (select count(*) from jobs) as jobs,
           (select count(*) from jobs where runs = 0) as jobs_lost,
           (select count(*) from jobs where runs > 1) as jobs_doubled
)
select *, ticks > 0 and jobs > 0 and ticks_missed + ticks_doubled + jobs_lost + jobs_doubled = 0 as passed from counts;
