-- A tracker of the first release reads the catalog's format only when it starts. One that is still running would write
-- these tables in format 1, so they are closed to it. Later trackers check the format in every transaction, and say
-- so when they connect.
--
-- That release takes this error code for a passing fault, so its callers keep trying until another tracker serves them.

CREATE FUNCTION blockferry.refuse_first_release() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'a later release has upgraded this catalog; stop this tracker, and upgrade Blockferry'
        USING ERRCODE = 'read_only_sql_transaction';
END
$$;

CREATE TRIGGER fence BEFORE INSERT OR UPDATE ON blockferry.libraries
    WHEN (current_setting('blockferry.checks_format', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION blockferry.refuse_first_release();
CREATE TRIGGER fence BEFORE INSERT OR UPDATE ON blockferry.transfers
    WHEN (current_setting('blockferry.checks_format', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION blockferry.refuse_first_release();
CREATE TRIGGER fence BEFORE INSERT OR UPDATE ON blockferry.tags
    WHEN (current_setting('blockferry.checks_format', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION blockferry.refuse_first_release();
CREATE TRIGGER fence BEFORE INSERT OR UPDATE ON blockferry.tag_moves
    WHEN (current_setting('blockferry.checks_format', true) IS DISTINCT FROM 'on')
    EXECUTE FUNCTION blockferry.refuse_first_release();
