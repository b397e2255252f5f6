"""The steps that bring a database up to date, as SQL. `migrate` runs them, and `migrate --sql` prints them."""

from dataclasses import dataclass

from tickwell.migrations import FunctionSet, Migration, function_set
from tickwell.storage.schema import Installed

# IF NOT EXISTS would still demand the right to create schemas.
_CREATE_LEDGER = """\
do $$ begin
    if not exists (select from pg_namespace where nspname = 'tickwell') then
        create schema tickwell;
    end if;
end $$;
create table if not exists tickwell.schema_migrations (
    version     int primary key,
    name        text not null,
    applied_at  timestamptz not null default now()
);
"""

# Autovacuum yields only to a request that has waited a second, which is too long to hold up claims. This lock
# waits it out, and neither having it nor wanting it stops a read or a write.
_DISPLACE_AUTOVACUUM = """\
set local lock_timeout = '5s';
lock table tickwell.job_queue, tickwell.failed_attempts, tickwell.schedules in share update exclusive mode;
"""

FIRST_LOCK_WAIT = 0.1


@dataclass(frozen=True)
class TransactionStep:
    migrations: list[Migration]
    functions: FunctionSet | None
    installs: bool

    @property
    def names(self) -> list[str]:
        return [migration.name for migration in self.migrations] + ([self.functions.name] if self.functions else [])

    def sql(self, lock_wait: float = FIRST_LOCK_WAIT) -> str:
        """Everybody queues behind a statement that waits for a table's lock, so it waits only briefly."""
        parts = [
            _CREATE_LEDGER if self.installs else _DISPLACE_AUTOVACUUM,
            f"set local lock_timeout = '{round(lock_wait * 1000)}ms';\nset local statement_timeout = 0;\n",
        ]
        for migration in self.migrations:
            parts += [migration.sql.replace(" index concurrently ", " index "), _record(migration)]
        if self.functions:
            parts += ["set local check_function_bodies = off;\n", self.functions.sql, _stamp(self.functions)]
        return "\n".join(parts)

    def script(self) -> str:
        return f"begin;\n{self.sql()}commit;\n"


@dataclass(frozen=True)
class IndexStep:
    migration: Migration
    index: str

    @property
    def names(self) -> list[str]:
        return [self.migration.name]

    @property
    def statements(self) -> list[str]:
        """A build that failed has left an invalid index of the same name."""
        if self.migration.clears_away:
            return [self.migration.sql, _record(self.migration)]
        return [
            f"drop index concurrently if exists tickwell.{self.index};\n",
            self.migration.sql,
            _record(self.migration),
        ]

    def script(self) -> str:
        return "\n".join(self.statements)


Step = TransactionStep | IndexStep


def plan(installed: Installed) -> list[Step]:
    """The functions go in with the last tables, and only then goes what the old ones used.

    A call that began before still runs the old body. The drop of an index waits for it, so functions go after those.
    A first install disturbs nobody, so it is one transaction.
    """
    installs = not installed.versions
    steps: list[Step] = []
    drops: list[Step] = []
    together: list[Migration] = []
    for migration in installed.missing_migrations:
        index = migration.concurrent_index
        if migration.clears_away and not installs:
            drops.append(IndexStep(migration, index) if index else TransactionStep([migration], None, installs))
        elif installs or index is None:
            together.append(migration)
        else:
            steps += [TransactionStep(together, None, installs), IndexStep(migration, index)]
            together = []
    steps.append(TransactionStep(together, function_set() if installed.wants_functions else None, installs))
    return [step for step in steps + drops if step.names]


def _record(migration: Migration) -> str:
    return f"insert into tickwell.schema_migrations (version, name) values ({migration.version}, '{migration.name}');\n"


def _stamp(functions: FunctionSet) -> str:
    return (
        "create or replace function tickwell.function_set(out number int, out digest text)\n"
        f"language sql stable as $$ select {functions.number}, '{functions.digest}' $$;\n"
    )
