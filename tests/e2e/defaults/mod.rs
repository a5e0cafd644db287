//! With nothing configured, results are right and nothing leaks.

mod clients;
mod credentials;
mod pay_to;
mod private_files;
mod records;
mod restored_payouts;
mod totals;
mod web_pages;
