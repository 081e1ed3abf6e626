//! Puts what was found on a disk into words.

use std::fmt;

use super::{Contents, Offset, TableKind};

impl Contents {
    /// The first thing that the disk is too short for, and where that ends.
    pub fn overrun(&self) -> Option<(String, Offset)> {
        let partitions = self
            .partitions
            .iter()
            .map(|each| (format!("partition {}", each.number), each.offset.after(each.length)));
        let file_systems = self
            .file_systems
            .iter()
            .filter_map(|each| Some((format!("{} file system", each.kind), each.offset.after(each.length?))));
        let table = self.framing.end.map(|end| ("partition table".into(), end));
        partitions.chain(file_systems).chain(table).find(|(_, end)| end.0 > self.size.0)
    }

    /// Why the disk that is called `name` may not be what its user thinks.
    pub fn warning(&self, name: &str) -> Option<String> {
        let size = self.size.0;
        match self.overrun() {
            Some((what, Offset(end))) => Some(format!(
                "{name} looks cut short: the disk has {size} bytes, and its {what} ends past that, at byte {end}; \
                 copy or download it again"
            )),
            None if size == 0 => Some(format!("{name} is empty")),
            None if self.is_blank() => Some(format!(
                "found no partition table or file system in {name}; make sure that it is a disk"
            )),
            None => None,
        }
    }
}

/// One line, such as `GPT with 3 partitions (fat, ext4)`.
impl fmt::Display for Contents {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(table) = self.table else {
            return match self.outermost() {
                Some(kind) => write!(formatter, "{kind}, with no partition table"),
                None => write!(formatter, "no partition table or file system"),
            };
        };
        if let Some(kind) = self.outermost() {
            write!(formatter, "{kind}, and ")?;
        }
        let (table, count) = (if table == TableKind::Gpt { "GPT" } else { "MBR" }, self.partitions.len());
        write!(formatter, "{table} with {count} partition{}", if count == 1 { "" } else { "s" })?;
        let within = self.file_systems.iter().filter(|each| each.partition.is_some());
        let kinds: Vec<_> = within.map(|each| each.kind.to_string()).collect();
        if kinds.is_empty() { Ok(()) } else { write!(formatter, " ({})", kinds.join(", ")) }
    }
}
