//! Keys that take one value or a list.

pub fn one_or_more(value: &toml::Value) -> &[toml::Value] {
    value
        .as_array()
        .map_or(std::slice::from_ref(value), Vec::as_slice)
}
