//! Cuts an answer down for a channel that takes only so much, such as ubus.

use anyhow::{Context, Result};
use faircast_base::text::printable_json;
use serde_json::{Map, Value};

/// Less than the JSON of any flow, so that no more flows need be asked for than can fit.
pub const FLOW_BYTES: usize = 400;

/// Makes it printable, drops items from the end of the object's longest lists, which have the worst first, and counts
/// them in its `omitted`.
pub fn fit(json: &str, most: usize) -> Result<String> {
    let json = printable_json(json);
    if json.len() <= most {
        return Ok(json.into_owned());
    }
    let mut object: Map<String, Value> = serde_json::from_str(&json)?;
    loop {
        let json = printable_json(&serde_json::to_string(&object)?).into_owned() + "\n";
        if json.len() <= most {
            return Ok(json);
        }
        let lists = object.values_mut().filter_map(Value::as_array_mut);
        let longest = lists.filter(|list| !list.is_empty()).max_by_key(|list| {
            let items = list.iter().map(|item| item.to_string().len());
            items.sum::<usize>()
        });
        let list = longest.with_context(|| format!("the answer cannot fit in {most} bytes"))?;
        // A little at a time, since another list may then be the longest.
        let cut = list.len().div_ceil(16);
        list.truncate(list.len() - cut);
        let omitted = object.get("omitted").and_then(Value::as_u64).unwrap_or(0) + cut as u64;
        object.insert("omitted".into(), omitted.into());
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_longest_list_loses_its_end() -> Result<()> {
        let links = Vec::from_iter(0..1000);
        let whole = json!({ "links": links, "nodes": ["a", "b"], "omitted": 5 }).to_string();
        assert_eq!(fit(&whole, whole.len())?, whole);

        let cut = fit(&whole, 1000)?;
        assert!((900..=1000).contains(&cut.len()), "{cut}");
        let cut: Value = serde_json::from_str(&cut)?;
        let kept = cut["links"].as_array().map_or(0, Vec::len);
        let expected =
            json!({ "links": links[..kept], "nodes": ["a", "b"], "omitted": 1005 - kept });
        assert_eq!(cut, expected);
        assert!(fit(&whole, 10).is_err());
        Ok(())
    }
}
