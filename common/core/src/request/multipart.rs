//! Recognising a form that is sent again. Its client picks a new random boundary each time.

use http::header::CONTENT_TYPE;
use mime::Mime;

use crate::outbound::Outbound;

/// A multipart body without its boundaries. Each part follows its length, so that no two forms look alike.
pub(super) fn without_boundary(outbound: &Outbound) -> Option<Vec<u8>> {
    let (_, kind) = outbound.headers.iter().find(|(name, _)| name == CONTENT_TYPE)?;
    let kind = kind.to_str().ok()?.parse::<Mime>().ok().filter(|kind| kind.type_() == mime::MULTIPART)?;
    let delimiter = format!("--{}", kind.get_param(mime::BOUNDARY)?.as_str());
    let (mut form, mut start) = (Vec::with_capacity(outbound.body.len()), 0);
    let delimiters = memchr::memmem::find_iter(&outbound.body, &delimiter).chain([outbound.body.len()]);
    for end in delimiters {
        form.extend(((end - start) as u64).to_be_bytes());
        form.extend_from_slice(&outbound.body[start..end]);
        start = end + delimiter.len();
    }
    Some(form)
}
