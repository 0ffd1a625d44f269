BEGIN TRANSACTION;
CREATE TABLE _sqlx_migrations (
    version BIGINT PRIMARY KEY,
    description TEXT NOT NULL,
    installed_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL,
    checksum BLOB NOT NULL,
    execution_time BIGINT NOT NULL
);
INSERT INTO "_sqlx_migrations" VALUES(1,'initial','2026-12-20 03:14:14',1,X'08AB81825F48D399AFF2307127DB674143DCEE8CD94CE81C625E663CF021A450F757956E388FC7612539D23FEFCD7431',3669563);
CREATE TABLE audit (
    at BIGINT NOT NULL,
    id BIGINT NOT NULL,
    kind TEXT NOT NULL,
    client TEXT,
    number BIGINT,
    esrd BIGINT,
    call_id TEXT,
    summary TEXT,
    body TEXT NOT NULL,
    PRIMARY KEY (at, id)
);
INSERT INTO "audit" VALUES(1797736454544,4478260850477846,'change','ali',NULL,NULL,NULL,NULL,'{"at":"2026-12-20T03:14:14.544Z","id":4478260850477846,"node":"a","change":{"by":"ops","what":"added client ali (emergency)","client":"ali"}}');
INSERT INTO "audit" VALUES(1797736454581,1102340533308640,'change',NULL,NULL,NULL,NULL,NULL,'{"at":"2026-12-20T03:14:14.581Z","id":1102340533308640,"node":"a","change":{"by":"ops","what":"imported cells from cells.csv: 5 added, 0 changed, 0 removed, 0 unchanged","client":null}}');
INSERT INTO "audit" VALUES(1797736454607,2414736609817360,'change',NULL,NULL,NULL,NULL,NULL,'{"at":"2026-12-20T03:14:14.607Z","id":2414736609817360,"node":"a","change":{"by":"ops","what":"imported ESRK pools from pool.csv: 1 added, 0 changed, 0 removed, 0 unchanged","client":null}}');
INSERT INTO "audit" VALUES(1797736456626,45538731896602,'call',NULL,6135550123,6135110001,'01581db124f0c810e5636421a49e5f33',NULL,'{"at":"2026-12-20T03:14:16.626Z","id":45538731896602,"node":"a","call":{"id":"01581db124f0c810e5636421a49e5f33","released":false,"identity":{"number":"16135550123"},"esrd":"6135110001","esrk":"6135118000"}}');
INSERT INTO "audit" VALUES(1797736456680,45538731896603,'query','ali',6135550123,6135110001,'01581db124f0c810e5636421a49e5f33','{"t":1797736456680,"n":"a","q":2680808525,"c":3648900341,"d":"handset","r":12,"l":88.71,"p":"OTTAWA","s":"6135110001","e":{"y":45.4215,"x":-75.685,"r":12.0}}','{"at":"2026-12-20T03:14:16.680Z","id":45538731896603,"node":"a","query":{"protocol":"mlp","class":"emergency","asker":{"client":"ali","address":"127.0.0.1"},"target":{"number":"16135550123","maybe_cut":true,"esrd":"6135110001"},"loc_type":"initial","call":"01581db124f0c810e5636421a49e5f33","sector":{"esrd":"6135110001","cell_id":"001-01-257","area":{"origin":{"latitude":45.4215,"longitude":-75.6972},"inner_m":0.0,"outer_m":2000.0,"azimuth":90.0,"opening":120.0},"psap":"OTTAWA","address":{"site":"Centretown east","community":"Ottawa","state":"ON"}},"early":true,"role":"owner","candidates":[{"fix":{"source":"sector","method":"cell","circle":{"latitude":45.42149913116264,"longitude":-75.68311151528995,"radius_m":1289.2747640974744},"shape":{"arc":{"origin":{"latitude":45.4215,"longitude":-75.6972},"inner_m":0.0,"outer_m":2000.0,"azimuth":90.0,"opening":120.0}},"confidence":100.0,"measured":"2026-12-20T03:14:16.625Z","arrived":"2026-12-20T03:14:16.625Z"},"verdict":"larger"}],"outcome":{"located":{"source":"handset","method":"gnss","circle":{"latitude":45.4215,"longitude":-75.685,"radius_m":12.0},"shape":{"circle":{"latitude":45.4215,"longitude":-75.685,"radius_m":12.0}},"confidence":90.0,"measured":"2026-12-20T03:14:16.629Z","arrived":"2026-12-20T03:14:16.630Z","handset_time":"2026-12-20T03:14:16.629Z","floor":"3"}},"latency_ms":88.71}}');
CREATE TABLE client (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    body TEXT
);
INSERT INTO "client" VALUES('ali',1797736454544,'{"id":"ali","class":"emergency","profile":"canada","allow":[],"subscribers":[],"rate":null,"confidence":null,"circle":false,"caller_location":false,"certificates":[],"password":{"id":"b2901236ee3e57df","hash":"$argon2id$v=19$m=19456,t=2,p=1$cvdLow271fd6UViFSAchLA$oIjtZOOabcnZc/xwz5jA9y+12xqt0+szM8r3nJ9GRe8","created":"2026-12-20T03:14:14.443Z","ends":null},"old_password":null,"rotated":null}');
CREATE TABLE key_pool (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    body TEXT
);
INSERT INTO "key_pool" VALUES('6135118000',1797736454607,'{"psap":"OTTAWA","first":"6135118000","last":"6135118003","default_key":null}');
CREATE TABLE live_call (
    node TEXT NOT NULL,
    name TEXT NOT NULL,
    sequence BIGINT NOT NULL,
    expires BIGINT NOT NULL,
    body TEXT NOT NULL,
    PRIMARY KEY (node, name)
);
INSERT INTO "live_call" VALUES('a','01581db124f0c810e5636421a49e5f33',1797736454647001,4637920546630,'{"call":{"handles":[{"node":"a","at":"2026-12-20T03:14:16.625Z","id":"01581db124f0c810e5636421a49e5f33","uri_token":"621e24546cc2fcae062b02cbb1c82123","esrk":"6135118000"}],"reporters":[["feed","2026-12-20T03:14:16.625Z"]],"identity":{"number":"16135550123"},"min":null,"esrd":"6135110001","cell_esrd":null,"psap":"OTTAWA","cell":null,"serving":null,"began":"2026-12-20T03:14:16.625Z","active":"2026-12-20T03:14:16.630Z","released":null,"replaced":false,"fixes":[{"source":"handset","method":"gnss","circle":{"latitude":45.4215,"longitude":-75.685,"radius_m":12.0},"shape":{"circle":{"latitude":45.4215,"longitude":-75.685,"radius_m":12.0}},"confidence":90.0,"measured":"2026-12-20T03:14:16.629Z","arrived":"2026-12-20T03:14:16.630Z","handset_time":"2026-12-20T03:14:16.629Z","floor":"3"}]}}');
CREATE TABLE node (
    name TEXT PRIMARY KEY,
    mate TEXT,
    beat BIGINT NOT NULL,
    seen BIGINT NOT NULL,
    stopped BIGINT NOT NULL
);
INSERT INTO "node" VALUES('a',NULL,11,1797736460386,1);
CREATE TABLE password_use (
    password_id TEXT NOT NULL,
    node TEXT NOT NULL,
    used_by TEXT NOT NULL,
    used BIGINT NOT NULL,
    PRIMARY KEY (password_id, node, used_by)
);
INSERT INTO "password_use" VALUES('b2901236ee3e57df','a','127.0.0.1',1797736456681);
CREATE TABLE revision (
    topic TEXT PRIMARY KEY,
    value BIGINT NOT NULL
);
INSERT INTO "revision" VALUES('client',1797736454544);
INSERT INTO "revision" VALUES('sector',1797736454581);
INSERT INTO "revision" VALUES('key_pool',1797736454607);
CREATE TABLE sector (
    name TEXT PRIMARY KEY,
    revision BIGINT NOT NULL,
    body TEXT
);
INSERT INTO "sector" VALUES('6135110001/001-01-257',1797736454581,'{"esrd":"6135110001","cell_id":"001-01-257","area":{"origin":{"latitude":45.4215,"longitude":-75.6972},"inner_m":0.0,"outer_m":2000.0,"azimuth":90.0,"opening":120.0},"psap":"OTTAWA","address":{"site":"Centretown east","community":"Ottawa","state":"ON"}}');
INSERT INTO "sector" VALUES('6135110002/001-01-258',1797736454581,'{"esrd":"6135110002","cell_id":"001-01-258","area":{"origin":{"latitude":45.4215,"longitude":-75.6972},"inner_m":0.0,"outer_m":2000.0,"azimuth":210.0,"opening":120.0},"psap":"OTTAWA","address":{"site":"Centretown south-west","community":"Ottawa","state":"ON"}}');
INSERT INTO "sector" VALUES('6135110003/001-01-259',1797736454581,'{"esrd":"6135110003","cell_id":"001-01-259","area":{"origin":{"latitude":45.4215,"longitude":-75.6972},"inner_m":0.0,"outer_m":2000.0,"azimuth":330.0,"opening":120.0},"psap":"OTTAWA","address":{"site":"Centretown north-west","community":"Ottawa","state":"ON"}}');
INSERT INTO "sector" VALUES('6135110004/001-01-513',1797736454581,'{"esrd":"6135110004","cell_id":"001-01-513","area":{"origin":{"latitude":45.35,"longitude":-75.76},"inner_m":0.0,"outer_m":5000.0,"azimuth":0.0,"opening":360.0},"psap":"OTTAWA","address":{"site":"Nepean","community":"Ottawa","state":"ON"}}');
INSERT INTO "sector" VALUES('8195110001/001-01-769',1797736454581,'{"esrd":"8195110001","cell_id":"001-01-769","area":{"origin":{"latitude":45.477,"longitude":-75.701},"inner_m":0.0,"outer_m":3000.0,"azimuth":30.0,"opening":120.0},"psap":"GATINEAU","address":{"site":"Gatineau north-east","community":"Gatineau","state":"QC"}}');
CREATE INDEX sector_revision ON sector (revision);
CREATE INDEX live_call_sequence ON live_call (sequence);
CREATE INDEX audit_number ON audit (number, at) WHERE number IS NOT NULL;
CREATE INDEX audit_call ON audit (call_id) WHERE call_id IS NOT NULL;
COMMIT;
