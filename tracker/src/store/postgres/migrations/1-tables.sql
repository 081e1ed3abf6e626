-- One table for each of the store's. Keys and values are the bytes that RocksDB would hold.

CREATE TABLE blockferry.meta (key bytea PRIMARY KEY, value bytea NOT NULL);
-- Values are mostly hashes and bitmaps, which do not compress.
ALTER TABLE blockferry.meta ALTER value SET STORAGE EXTERNAL;

CREATE TABLE blockferry.fingerprint_index (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.fingerprints (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.nodes (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.unused_nodes (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.unused_blocks (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.clusters (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.cluster_sets (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.cluster_index (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.layouts (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.image_numbers (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.images (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.libraries (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.holdings (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.shelves (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.sites (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.transfers (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.announcements (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.tags (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.tag_moves (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.revocations (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.authority (LIKE blockferry.meta INCLUDING ALL);
CREATE TABLE blockferry.enrollments (LIKE blockferry.meta INCLUDING ALL);

-- These rows change all the time. With room on its page, a new version needs no new index entry.
ALTER TABLE blockferry.meta SET (fillfactor = 50);
ALTER TABLE blockferry.libraries SET (fillfactor = 50);
ALTER TABLE blockferry.transfers SET (fillfactor = 50);
