-- The arguments of tollmesh_commit. `change` says which change of the batch a row belongs to, counted from 1.
-- Amounts travel as text. batch.rs writes these rows, field by field.
CREATE TYPE tollmesh_run_write AS (
    change integer, write text, id bigint, version integer, owner bigint, is_unfinished boolean, due_at timestamptz,
    keyed_until timestamptz, state text, payer text, route text, amount text, request_key bytea, payment bytea,
    secret bytea, family bytea, detail bytea, displaces bigint[]);
CREATE TYPE tollmesh_claim AS (change integer, request_key bytea, arrived timestamptz, seen bigint[], payer text);
CREATE TYPE tollmesh_entry_write AS (
    change integer, time timestamptz, id bigint, run bigint, balance bigint, key bigint, count integer, kind text,
    from_account text, to_account text, network text, asset text, amount text, usd text, payer text, route text,
    host text, node text, transaction text, ending text, key_period integer);
CREATE TYPE tollmesh_total_name AS (name text, network text, asset text, shard integer);
-- `total` counts from 1 into the batch's names, which are sorted.
CREATE TYPE tollmesh_adjustment AS (change integer, total integer, delta text);
CREATE TYPE tollmesh_guard AS (change integer, spends_key bigint, totals integer[], deltas text[], floors text[]);
CREATE TYPE tollmesh_key_write AS (
    change integer, id bigint, digest bytea, balance bigint, buyer text, network text, asset text, is_closed boolean,
    detail bytea);
CREATE TYPE tollmesh_record_write AS (
    change integer, name text, key bytea, value bytea, expires_at timestamptz, is_announced boolean,
    is_conditional boolean, expected bytea);
CREATE TYPE tollmesh_url_write AS (url bytea, stale_through bigint, expires_at timestamptz, detail bytea);

-- Applies one coordinator's batch of changes. It is one statement, so no lock is held while the network is crossed.
--
-- It returns a result for each change: the id of the run that it inserted, 0 for any other that was applied, or a
-- rejection, which is -1 for a conflict, -2 for a used payment, -3 for a closed key and -4 for an overdraft. After
-- those comes the newest run's id. It returns NULL if the caller is no longer a member. An import has no member.
--
-- The plans are made once for each connection, perhaps while the tables are empty, so only index scans are allowed.
CREATE FUNCTION tollmesh_commit(
    caller bigint, batch bigint, changes integer, locks bigint[], runs tollmesh_run_write[], claims tollmesh_claim[],
    entries tollmesh_entry_write[], names tollmesh_total_name[], adjustments tollmesh_adjustment[],
    guards tollmesh_guard[], keys tollmesh_key_write[], records tollmesh_record_write[], urls tollmesh_url_write[]
) RETURNS bigint[] LANGUAGE plpgsql
SET plan_cache_mode = force_generic_plan SET jit = off SET enable_seqscan = off SET enable_bitmapscan = off
SET enable_hashjoin = off SET enable_mergejoin = off AS $$
DECLARE
    results bigint[] := array_fill(0::bigint, ARRAY[changes]);
    found_row record;
    guard tollmesh_guard;
    sums numeric[];
    matched bigint;
    newest bigint;
BEGIN
    IF current_setting('transaction_isolation') <> 'read committed' THEN
        RAISE EXCEPTION 'default_transaction_isolation must be "read committed" for Tollmesh''s role';
    END IF;
    IF current_setting('synchronous_commit') = 'off' THEN
        PERFORM set_config('synchronous_commit', 'on', true);
    END IF;

    -- The fence: a member's row is locked for as long as its batch runs, and its runs are taken over only once that
    -- row is gone. This also waits for an earlier attempt at the same batch.
    IF caller IS NOT NULL THEN
        SELECT last_batch, last_results INTO found_row FROM tollmesh_members WHERE id = caller FOR UPDATE;
        IF NOT FOUND OR found_row.last_batch > batch THEN
            RETURN NULL;
        ELSIF found_row.last_batch = batch THEN
            RETURN found_row.last_results;
        END IF;
    END IF;

    -- One lock for each request, payment, record and overdrawable account that the batch names. They come sorted,
    -- and every statement below also takes its rows in order, so that two batches wait and never deadlock.
    PERFORM pg_advisory_xact_lock(lock) FROM unnest(locks) lock;

    FOR found_row IN
        SELECT c.change, -1 AS code FROM unnest(claims) c WHERE EXISTS (
            SELECT FROM tollmesh_runs r WHERE r.request_key = c.request_key AND r.keyed_until > c.arrived
                AND r.id <> ALL (c.seen) AND (c.payer IS NULL OR r.payer = c.payer))
        UNION ALL
        SELECT w.change, -1 FROM (SELECT * FROM unnest(runs) WHERE write IN ('replace', 'forget') ORDER BY id) w WHERE NOT EXISTS (
            SELECT FROM tollmesh_runs r WHERE r.id = w.id AND r.owner IS NULL AND r.version = w.version - 1 FOR UPDATE)
        UNION ALL
        SELECT w.change, -1 FROM unnest(records) w WHERE w.is_conditional AND w.expected IS DISTINCT FROM (
            SELECT value FROM tollmesh_records r WHERE r.name = w.name COLLATE "C" AND r.key = w.key)
        UNION ALL
        SELECT w.change, -2 FROM unnest(runs) w WHERE w.write = 'insert' AND w.payment IS NOT NULL AND EXISTS (
            SELECT FROM tollmesh_runs r WHERE r.payment = w.payment)
        UNION ALL
        SELECT g.change, -3 FROM unnest(guards) g WHERE g.spends_key IS NOT NULL AND NOT EXISTS (
            SELECT FROM tollmesh_keys k WHERE k.id = g.spends_key AND NOT k.is_closed)
        ORDER BY code
    LOOP
        results[found_row.change] := found_row.code;
    END LOOP;

    -- Debits are allowed in order, for as long as their accounts cover them.
    FOREACH guard IN ARRAY guards LOOP
        CONTINUE WHEN results[guard.change] < 0;
        FOR i IN 1..cardinality(guard.totals) LOOP
            IF sums[guard.totals[i]] IS NULL THEN
                found_row := names[guard.totals[i]];
                sums[guard.totals[i]] := coalesce((
                    SELECT amount FROM tollmesh_totals t WHERE t.name = found_row.name COLLATE "C" AND t.shard = 0
                        AND t.network = found_row.network COLLATE "C" AND t.asset = found_row.asset COLLATE "C"), 0);
            END IF;
            IF sums[guard.totals[i]] + guard.deltas[i]::numeric < guard.floors[i]::numeric THEN
                results[guard.change] := -4;
            END IF;
        END LOOP;
        CONTINUE WHEN results[guard.change] < 0;
        FOR i IN 1..cardinality(guard.totals) LOOP
            sums[guard.totals[i]] := sums[guard.totals[i]] + guard.deltas[i]::numeric;
        END LOOP;
    END LOOP;

    IF cardinality(runs) > 0 THEN
        -- Runs that end or leave their key come first, since a new run in this batch may claim that key.
        WITH changed AS (
            UPDATE tollmesh_runs r SET version = w.version, owner = w.owner, is_unfinished = w.is_unfinished,
                due_at = w.due_at, state = w.state, amount = w.amount::numeric, request_key = w.request_key,
                family = w.family, detail = w.detail,
                -- One that a newer reply has displaced stays displaced.
                keyed_until = CASE WHEN r.is_unfinished OR r.owner IS NOT NULL THEN w.keyed_until
                    ELSE least(r.keyed_until, w.keyed_until) END,
                -- Another payer may begin a read beside one whose settlement is stuck.
                claim = CASE WHEN w.is_unfinished AND w.state <> 'overdue' AND (w.state <> 'settling' OR w.owner IS NOT NULL)
                    AND w.request_key = r.claim THEN r.claim END
            FROM unnest(runs) w WHERE r.id = w.id AND results[w.change] = 0
                AND (w.write = 'replace' OR w.write = 'update' AND r.owner = caller AND r.version < w.version)
            RETURNING 1
        ), deleted AS (
            DELETE FROM tollmesh_runs r USING unnest(runs) w WHERE r.id = w.id AND results[w.change] = 0
                AND (w.write = 'forget' OR w.write = 'delete' AND r.owner = caller)
            RETURNING 1
        ) SELECT (SELECT count(*) FROM changed) + (SELECT count(*) FROM deleted) INTO matched;
        IF matched <> (SELECT count(*) FROM unnest(runs) w WHERE w.write NOT IN ('insert', 'import') AND results[w.change] = 0) THEN
            RAISE EXCEPTION 'member % does not own all the runs that it changes', caller;
        END IF;

        FOR found_row IN SELECT w.change FROM unnest(runs) w WHERE w.write = 'insert' AND results[w.change] = 0 LOOP
            results[found_row.change] := nextval('tollmesh_run_ids');
        END LOOP;
        INSERT INTO tollmesh_runs
        SELECT coalesce(w.id, results[w.change]), w.version, w.owner, w.is_unfinished, w.due_at, w.keyed_until, w.state,
            w.payer, w.route, w.amount::numeric, w.request_key, CASE WHEN w.write = 'insert' THEN w.request_key END,
            w.payment, w.secret, w.family, w.detail
        FROM unnest(runs) w WHERE w.write IN ('insert', 'import') AND results[w.change] >= 0;

        UPDATE tollmesh_runs r SET keyed_until = least(r.keyed_until, now())
        FROM (SELECT unnest(displaces) AS id FROM unnest(runs) ORDER BY 1) displaced WHERE r.id = displaced.id;
    END IF;

    IF cardinality(keys) > 0 THEN
        INSERT INTO tollmesh_keys
        SELECT w.id, w.digest, w.balance, w.buyer, w.network, w.asset, w.is_closed, w.detail
        FROM unnest(keys) w WHERE results[w.change] >= 0 ORDER BY w.id
        ON CONFLICT (id) DO UPDATE SET is_closed = excluded.is_closed, detail = excluded.detail;
    END IF;

    IF cardinality(records) > 0 THEN
        WITH last AS (
            SELECT DISTINCT ON (name, key) * FROM unnest(records) WITH ORDINALITY w WHERE results[w.change] >= 0
            ORDER BY name, key, ordinality DESC
        ), deleted AS (
            DELETE FROM tollmesh_records r USING last w
            WHERE w.value IS NULL AND r.name = w.name COLLATE "C" AND r.key = w.key
        ), announced AS (
            INSERT INTO tollmesh_notices (member, name, key, value) SELECT caller, name, key, value FROM last WHERE is_announced
        )
        INSERT INTO tollmesh_records SELECT name, key, value, expires_at FROM last WHERE value IS NOT NULL
        ON CONFLICT (name, key) DO UPDATE SET value = excluded.value, expires_at = excluded.expires_at;
    END IF;

    IF cardinality(entries) > 0 THEN
        INSERT INTO tollmesh_entries
        SELECT w.time, coalesce(w.id, nextval('tollmesh_entry_ids')), coalesce(nullif(results[w.change], 0), w.run),
            w.balance, w.key, w.count, w.kind, w.from_account, w.to_account, w.network, w.asset, w.amount::numeric,
            w.usd::numeric, w.payer, w.route, w.host, w.node, w.transaction, w.ending, w.key_period
        FROM unnest(entries) w WHERE results[w.change] >= 0;
    END IF;

    IF cardinality(adjustments) > 0 THEN
        INSERT INTO tollmesh_totals AS t
        SELECT (names[total]).name, (names[total]).network, (names[total]).asset, (names[total]).shard, sum(delta::numeric)
        FROM unnest(adjustments) a WHERE results[a.change] >= 0 GROUP BY total ORDER BY total
        ON CONFLICT (name, network, asset, shard) DO UPDATE SET amount = t.amount + excluded.amount;
    END IF;

    newest := coalesce(pg_sequence_last_value('tollmesh_run_ids'), 0);
    IF cardinality(urls) > 0 THEN
        INSERT INTO tollmesh_url_writes AS u (url, member, stale_through, expires_at, detail)
        SELECT w.url, caller, coalesce(w.stale_through, newest), w.expires_at, w.detail FROM unnest(urls) w
        ON CONFLICT (url) DO UPDATE SET xid = excluded.xid, member = excluded.member, detail = excluded.detail,
            stale_through = greatest(u.stale_through, excluded.stale_through),
            expires_at = greatest(u.expires_at, excluded.expires_at);
    END IF;

    results := results || newest;
    UPDATE tollmesh_members SET last_batch = batch, last_results = results WHERE id = caller;
    RETURN results;
END $$;

-- Ends the members whose leases have lapsed, and frees their runs for any coordinator to take up.
CREATE FUNCTION tollmesh_take_over() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM tollmesh_members WHERE id IN (
        SELECT id FROM tollmesh_members WHERE expires < clock_timestamp() FOR UPDATE SKIP LOCKED);
    PERFORM tollmesh_free_runs();
END $$;

CREATE FUNCTION tollmesh_free_runs() RETURNS void LANGUAGE sql SET enable_seqscan = off SET enable_bitmapscan = off SET jit = off AS $$
    -- As in a batch, a run whose settlement is stuck gives up its claim.
    UPDATE tollmesh_runs SET owner = NULL, version = version + 1, claim = CASE WHEN state <> 'settling' THEN claim END
    WHERE id = ANY (ARRAY(
        SELECT id FROM tollmesh_runs r WHERE (is_unfinished OR owner IS NOT NULL) AND owner IS NOT NULL
            AND NOT EXISTS (SELECT FROM tollmesh_members m WHERE m.id = r.owner)
        FOR UPDATE SKIP LOCKED))
$$;

-- Drops some of what has expired. Records are kept until `records_before`. Returns whether there may be more.
CREATE FUNCTION tollmesh_expire(records_before timestamptz) RETURNS boolean LANGUAGE plpgsql SET lock_timeout = '100ms' AS $$
DECLARE
    -- Callers who arrived in time, and had to wait, still find what was there for them.
    cutoff timestamptz := now() - interval '5 minutes';
    most constant integer := 10000;
    runs bigint;
    urls bigint;
    records bigint;
BEGIN
    DELETE FROM tollmesh_runs WHERE id = ANY (ARRAY(
        SELECT id FROM tollmesh_runs WHERE payment IS NULL AND NOT is_unfinished AND keyed_until < cutoff AND owner IS NULL
        LIMIT most FOR UPDATE SKIP LOCKED));
    GET DIAGNOSTICS runs = ROW_COUNT;
    DELETE FROM tollmesh_url_writes WHERE url = ANY (ARRAY(
        SELECT url FROM tollmesh_url_writes WHERE expires_at < cutoff LIMIT most FOR UPDATE SKIP LOCKED));
    GET DIAGNOSTICS urls = ROW_COUNT;
    DELETE FROM tollmesh_records WHERE ctid = ANY (ARRAY(
        SELECT ctid FROM tollmesh_records WHERE expires_at < records_before LIMIT most FOR UPDATE SKIP LOCKED));
    GET DIAGNOSTICS records = ROW_COUNT;
    DELETE FROM tollmesh_notices WHERE at < cutoff;
    RETURN most IN (runs, urls, records);
END $$;

-- Empties the partition of the replies that would expire first. False if there is none, or if it stayed in use.
CREATE FUNCTION tollmesh_evict_replies() RETURNS boolean LANGUAGE plpgsql SET lock_timeout = '500ms' AS $$
DECLARE
    first integer := (SELECT bucket FROM tollmesh_replies GROUP BY bucket ORDER BY max(expires_at) LIMIT 1);
BEGIN
    IF first IS NOT NULL THEN
        EXECUTE format('TRUNCATE tollmesh_replies_%s', first);
    END IF;
    RETURN first IS NOT NULL;
EXCEPTION WHEN lock_not_available OR deadlock_detected THEN
    RETURN false;
END $$;

-- Empties one partition of the replies, if they have all expired and nobody is reading it.
CREATE FUNCTION tollmesh_expire_replies() RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    FOR number IN 0..31 LOOP
        CONTINUE WHEN pg_relation_size('tollmesh_replies_' || number) = 0
            OR EXISTS (SELECT FROM tollmesh_replies WHERE bucket = number AND expires_at > now());
        BEGIN
            EXECUTE format('LOCK tollmesh_replies_%s NOWAIT', number);
            IF NOT EXISTS (SELECT FROM tollmesh_replies WHERE bucket = number AND expires_at > now()) THEN
                EXECUTE format('TRUNCATE tollmesh_replies_%s', number);
            END IF;
            RETURN;
        EXCEPTION WHEN lock_not_available THEN
        END;
    END LOOP;
END $$;
