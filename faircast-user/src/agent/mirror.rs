//! Keeps a kernel map equal to what the agent wants in it, with as few writes as that takes.

use std::collections::BTreeMap;

use anyhow::Result;

pub struct Mirror<K, V>(BTreeMap<K, V>);

impl<K, V> Default for Mirror<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Copy + Ord, V: Copy + PartialEq> Mirror<K, V> {
    /// `write` sets an entry, or with `None` removes it. What fails is tried again the next time.
    pub fn sync(
        &mut self,
        wanted: &BTreeMap<K, V>,
        mut write: impl FnMut(K, Option<V>) -> Result<()>,
    ) -> Result<()> {
        // Removals go first, to make room.
        self.0
            .retain(|key, _| wanted.contains_key(key) || write(*key, None).is_err());
        let mut result = Ok(());
        for (&key, &value) in wanted {
            if self.0.get(&key) != Some(&value) {
                match write(key, Some(value)) {
                    Ok(()) => drop(self.0.insert(key, value)),
                    failed => result = failed,
                }
            }
        }
        result
    }
}
