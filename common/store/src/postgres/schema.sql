-- The journal's tables, in format 2. docs/scaling.md describes them for operators.

-- Runs, balances and payouts take their ids from here. The ids rise in the order in which runs begin.
CREATE SEQUENCE tollmesh_run_ids;
CREATE SEQUENCE tollmesh_entry_ids;

-- The coordinators. Each keeps the results of its last batch, in case the answer is lost.
CREATE TABLE tollmesh_members (
    id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY,
    url text NOT NULL,
    expires timestamptz NOT NULL,
    last_batch bigint NOT NULL DEFAULT 0,
    last_results bigint[]
) WITH (fillfactor = 20);

CREATE TABLE tollmesh_runs (
    id bigint PRIMARY KEY,
    version integer NOT NULL,
    -- The member that is working on it.
    owner bigint,
    is_unfinished boolean NOT NULL,
    -- When time next changes it, unless it has an owner.
    due_at timestamptz,
    -- Callers who arrive before this must find it under its request key.
    keyed_until timestamptz NOT NULL,
    state text NOT NULL,
    -- A wallet's network and address, or "balance:" or "channel:" and an id. A key with a limit adds its own id.
    payer text NOT NULL,
    route text NOT NULL,
    amount numeric NOT NULL,
    request_key bytea,
    -- The request key, for as long as no other run may begin under it.
    claim bytea,
    payment bytea,
    secret bytea,
    -- Half of the request key, for a reply so short-lived that a challenge may have to extend it.
    family bytea,
    -- The whole run, in Tollmesh's own encoding. The columns above are there to be searched.
    detail bytea NOT NULL
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 200000);
CREATE UNIQUE INDEX ON tollmesh_runs (claim) WHERE claim IS NOT NULL;
CREATE UNIQUE INDEX ON tollmesh_runs (payment) WHERE payment IS NOT NULL;
CREATE INDEX ON tollmesh_runs (request_key, keyed_until) WHERE request_key IS NOT NULL;
CREATE INDEX ON tollmesh_runs (due_at) WHERE is_unfinished OR owner IS NOT NULL;
CREATE INDEX ON tollmesh_runs (secret) WHERE is_unfinished AND secret IS NOT NULL;
CREATE INDEX ON tollmesh_runs (family, keyed_until) WHERE family IS NOT NULL;
CREATE INDEX ON tollmesh_runs (id) WHERE payment IS NOT NULL;
CREATE INDEX ON tollmesh_runs (keyed_until) WHERE payment IS NULL AND NOT is_unfinished;

CREATE TABLE tollmesh_entries (
    time timestamptz NOT NULL,
    id bigint NOT NULL,
    run bigint,
    -- The balance whose statement it is on, and the key that was used.
    balance bigint,
    key bigint,
    count integer NOT NULL,
    kind text NOT NULL,
    from_account text NOT NULL,
    to_account text NOT NULL,
    network text NOT NULL,
    asset text NOT NULL,
    amount numeric NOT NULL,
    usd numeric NOT NULL,
    payer text,
    route text,
    host text,
    node text,
    transaction text,
    ending text,
    -- For a key with a limit, the first day of the period that it counts in, from 1970.
    key_period integer,
    PRIMARY KEY (time, id)
);
CREATE INDEX ON tollmesh_entries (run) WHERE run IS NOT NULL;
CREATE INDEX ON tollmesh_entries (balance, time, id) WHERE balance IS NOT NULL;
CREATE INDEX ON tollmesh_entries (payer, time, id) WHERE payer IS NOT NULL;

-- Each account's sum, and the other running totals. One that every request changes has a row for each of several
-- shards, so that coordinators do not wait for each other.
CREATE TABLE tollmesh_totals (
    name text COLLATE "C",
    network text COLLATE "C",
    asset text COLLATE "C",
    shard integer,
    amount numeric NOT NULL,
    PRIMARY KEY (name, network, asset, shard)
) WITH (fillfactor = 50);

CREATE TABLE tollmesh_keys (
    id bigint PRIMARY KEY,
    digest bytea NOT NULL UNIQUE,
    balance bigint NOT NULL,
    buyer text NOT NULL,
    network text NOT NULL,
    asset text NOT NULL,
    is_closed boolean NOT NULL,
    detail bytea NOT NULL
);
CREATE INDEX ON tollmesh_keys (buyer) WHERE NOT is_closed;

CREATE VIEW tollmesh_accounts AS
    SELECT name, network, asset, sum(amount) AS amount FROM tollmesh_totals
    WHERE name NOT LIKE 'total:%' GROUP BY name, network, asset;

CREATE VIEW tollmesh_balances AS
    SELECT k.id, k.buyer, k.network, k.asset, k.is_closed, coalesce(t.amount, 0) AS amount
    FROM tollmesh_keys k LEFT JOIN tollmesh_totals t ON t.name = 'balance:' || k.id WHERE k.id = k.balance;

CREATE TABLE tollmesh_records (
    name text COLLATE "C",
    key bytea,
    value bytea NOT NULL,
    expires_at timestamptz,
    PRIMARY KEY (name, key)
);
CREATE INDEX ON tollmesh_records (expires_at) WHERE expires_at IS NOT NULL;

-- Coordinators poll these two tables for the rows of transactions that they have not seen yet.
CREATE TABLE tollmesh_notices (
    id bigint GENERATED ALWAYS AS IDENTITY,
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    at timestamptz NOT NULL DEFAULT now(),
    member bigint,
    name text NOT NULL,
    key bytea NOT NULL,
    value bytea
);
CREATE INDEX ON tollmesh_notices (xid);

CREATE TABLE tollmesh_url_writes (
    url bytea PRIMARY KEY,
    xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
    member bigint,
    stale_through bigint NOT NULL,
    expires_at timestamptz NOT NULL,
    detail bytea NOT NULL
);
CREATE INDEX ON tollmesh_url_writes (xid);
CREATE INDEX ON tollmesh_url_writes (expires_at);

-- A ring of partitions, by when a reply expires. One is emptied once all of its replies have expired.
CREATE TABLE tollmesh_replies (
    bucket integer,
    expires_at timestamptz,
    run bigint,
    body bytea NOT NULL,
    PRIMARY KEY (bucket, expires_at, run)
) PARTITION BY LIST (bucket);
ALTER TABLE tollmesh_replies ALTER body SET STORAGE EXTERNAL;
DO $$ BEGIN
    FOR bucket IN 0..31 LOOP
        EXECUTE format('CREATE TABLE tollmesh_replies_%s PARTITION OF tollmesh_replies FOR VALUES IN (%s)', bucket, bucket);
    END LOOP;
END $$;
