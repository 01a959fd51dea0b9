-- A state store of format 1. Every later release must open it whole: never edit it.
BEGIN TRANSACTION;
CREATE TABLE pointsman_audit (revision BIGINT NOT NULL, event TEXT NOT NULL);
INSERT INTO "pointsman_audit" VALUES(1,'{"at_ms":1797870901887,"kind":"sources","keys":["reports"],"summary":"source \"reports\" was added","host":"web1:1:0001"}');
INSERT INTO "pointsman_audit" VALUES(2,'{"at_ms":1797870902205,"kind":"policy","keys":[],"summary":"policy version 2 (ec4421250a9b) went live","host":"web1:1:0001"}');
CREATE TABLE pointsman_hosts (host TEXT PRIMARY KEY, seen_ms BIGINT NOT NULL, status TEXT NOT NULL);
CREATE TABLE pointsman_modules (sha256 TEXT PRIMARY KEY, bytes BYTEA NOT NULL);
CREATE TABLE pointsman_state (id INTEGER PRIMARY KEY, format BIGINT NOT NULL, revision BIGINT NOT NULL, ledger TEXT NOT NULL);
INSERT INTO "pointsman_state" VALUES(1,1,2,'{"revision":2,"origin":3284206483,"stamp":1873310577,"sources":{"reports":[{"value":{"url":"sqlite::memory:","pool":{"max":3}},"over":null}]},"default":[],"policy":[{"value":{"releases":[{"number":1,"sha256":"874924399a5a6ec9e04da8d8d24978c160db332f0e57e335b2f9b5dbc96b43a2","name":"builtin:standard","settings":{},"signature":null,"at_ms":1797870899875,"note":null},{"number":2,"sha256":"ec4421250a9b47947ae4eb1aa1054687ccd517dce71ce8fdc40a723acf1b2c45","name":"builtin:rules","settings":{"rules":[{"table":"events","group":"reports"}]},"signature":null,"at_ms":1797870902201,"note":null}],"was_live":[1,2],"candidate":null},"over":"f072d43374c1e256338493509908807ff1dd58e593c6319e789095416df987a9"}]}');
CREATE INDEX pointsman_audit_order ON pointsman_audit (revision);
COMMIT;
