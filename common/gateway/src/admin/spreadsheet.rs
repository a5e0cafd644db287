//! CSV that is safe to open in a spreadsheet.

/// A spreadsheet would run a facilitator's words as a formula if they began like one.
pub(super) fn inert(cell: String) -> String {
    let cell = tollmesh_program::plain(&cell);
    let is_number = cell.strip_prefix('-').is_some_and(|digits| {
        digits.parse::<tollmesh_core::money::Usd>().is_ok()
            && digits.starts_with(|first: char| first.is_ascii_digit())
    });
    if !is_number && cell.trim_start().starts_with(['=', '+', '-', '@']) { format!("'{cell}") } else { cell }
}
