//! The fuzzers' targets. Each gives arbitrary bytes to a parser, and panics if a promise of that parser is broken.

mod backups;
mod config_values;
mod fixtures;
mod forward_headers;
mod link_frames;
mod model_streams;
mod model_usage;
mod multipart_forms;
mod openapi_files;
mod payments;
mod proxy_requests;
mod redaction;
mod reply_links;
mod route_patterns;
mod sealed_frames;
mod session_messages;
mod session_parameters;
mod vouchers;

pub type Check = fn(&[u8]);

/// Each has a folder of the same name in `seeds`.
pub const TARGETS: &[(&str, Check)] = &[
    ("backups", backups::check),
    ("config_values", config_values::check),
    ("forward_headers", forward_headers::check),
    ("link_frames", link_frames::check),
    ("model_streams", model_streams::check),
    ("model_usage", model_usage::check),
    ("multipart_forms", multipart_forms::check),
    ("openapi_files", openapi_files::check),
    ("payments", payments::check),
    ("proxy_requests", proxy_requests::check),
    ("redaction", redaction::check),
    ("reply_links", reply_links::check),
    ("route_patterns", route_patterns::check),
    ("sealed_frames", sealed_frames::check),
    ("session_messages", session_messages::check),
    ("session_parameters", session_parameters::check),
    ("vouchers", vouchers::check),
];

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;

    #[test]
    fn every_target_has_seeds_and_passes_them_whole_and_cut_short() {
        let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds");
        assert_eq!(fs::read_dir(&seeds).unwrap().count(), TARGETS.len());
        for (name, check) in TARGETS {
            for seed in fs::read_dir(seeds.join(name)).unwrap() {
                let path = seed.unwrap().path();
                println!("{}", path.display());
                let input = fs::read(path).unwrap();
                (0..=8).for_each(|eighths| check(&input[..input.len() * eighths / 8]));
            }
        }
    }
}
