//! End-to-end tests of the real programs. They are one binary, with a module per subject, because each
//! binary takes long to link.
