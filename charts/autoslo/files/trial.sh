#!/bin/sh
# Starts one PostgreSQL server of the trial: the writer, or with WRITER_HOST set, a replica of it.
# It writes only beside PGDATA, so the root file system can be read-only.
set -eu

draft=$PGDATA.draft

# single DATABASE runs its input with no server started. A blank line ends each statement.
single() {
  postgres --single -j -D "$draft" -c exit_on_error=on -c fsync=off \
    -c log_min_error_statement=panic "$1" >/dev/null
}

create_writer() {
  initdb --pgdata="$draft" --username=postgres --auth=reject --encoding=UTF8 --locale=C --no-sync
  password=$(printf %s "$PGPASSWORD" | sed "s/'/''/g")
  printf '%s;\n\n' \
    "CREATE ROLE autoslo LOGIN PASSWORD '$password'" \
    "CREATE ROLE replica LOGIN REPLICATION PASSWORD '$password'" \
    "CREATE DATABASE autoslo OWNER autoslo" | single postgres
  single autoslo <"$(dirname "$0")/trial.sql"
  printf 'host %s all scram-sha-256\n' "autoslo autoslo" "replication replica" >"$draft/pg_hba.conf"
}

copy_writer() {
  until pg_basebackup --pgdata="$draft" --host="$WRITER_HOST" --port="$WRITER_PORT" \
    --username=replica --checkpoint=fast --write-recovery-conf --no-sync; do
    sleep 1
  done
}

# The data is built aside and then moved, so that a restart never finds it half made.
rm -rf "$draft"
if [ -n "${WRITER_HOST:-}" ]; then
  # The writer may have been made anew since the last copy.
  rm -rf "$PGDATA"
  copy_writer
  mv "$draft" "$PGDATA"
elif [ ! -d "$PGDATA" ]; then
  create_writer
  mv "$draft" "$PGDATA"
fi

# Errors and their statements can quote the user's literals, so neither is logged.
exec postgres -c listen_addresses="$LISTEN_HOST" -c unix_socket_directories= \
  -c max_connections=200 -c max_parallel_workers_per_gather=0 -c jit=off \
  -c hot_standby_feedback=on -c wal_keep_size=256MB \
  -c log_min_messages=log -c log_min_error_statement=panic
