//! Errors from the database, in words that are safe to show.

use std::error::Error;

use crate::error::JournalError;

/// An error with its causes, but without the server's detail, which can quote a row.
pub fn cause(error: &(dyn Error + 'static)) -> String {
    match (error.downcast_ref::<tokio_postgres::error::DbError>(), error.source()) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(source)) => format!("{error}: {}", cause(source)),
        (None, None) => error.to_string(),
    }
}

/// Adds the setting that mends a failure to connect, where that can be told.
pub(super) fn with_advice(error: &tokio_postgres::Error) -> JournalError {
    use rustls::CertificateError::{NotValidForName, NotValidForNameContext, UnknownIssuer};
    use tokio_postgres::error::SqlState;

    let tls = std::iter::successors(error.source(), |error| (*error).source())
        .find_map(|error| error.downcast_ref::<std::io::Error>()?.get_ref()?.downcast_ref::<rustls::Error>());
    let advice = match (tls, error.code()) {
        (Some(rustls::Error::InvalidCertificate(UnknownIssuer)), _) => {
            "; name its authority's certificate with sslrootcert=FILE in database_url"
        }
        (Some(rustls::Error::InvalidCertificate(NotValidForName | NotValidForNameContext { .. })), _) => {
            "; in database_url, use the host name that its certificate is for"
        }
        (_, Some(&SqlState::INVALID_PASSWORD | &SqlState::INVALID_AUTHORIZATION_SPECIFICATION)) => {
            "; check the user and the password in database_url"
        }
        (_, Some(&SqlState::INVALID_CATALOG_NAME)) => "; create it, or mend its name in database_url",
        _ => "; check database_url",
    };
    JournalError::Io(format!("{}{advice}", cause(error)))
}
