//! sqlx adds `sslrootcert` to a built-in list of authorities, where libpq trusts that file alone.
//! This stands in for that list, and is empty. Nothing else in the gateway reads it.

pub const TLS_SERVER_ROOTS: &[rustls_pki_types::TrustAnchor<'static>] = &[];
