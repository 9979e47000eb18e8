# Intensities of a pattern by spatstat and mgcv. It works on files in the current folder.
#   export NAME   writes a public pattern, as events and rings
#   fit           reads events, rings, cells and new; writes each method's intensity at the new points
suppressMessages({library(spatstat); library(mgcv)})
arguments <- commandArgs(trailingOnly = TRUE)
if (arguments[1] == "export") {
  pattern <- get(arguments[2])
  write.csv(coords(pattern), "events")
  write.csv(as.data.frame(as.polygonal(Window(pattern))), "rings")
  quit()
}
rings <- read.csv("rings"); events <- read.csv("events"); new <- read.csv("new")
window <- owin(poly = lapply(split(rings[c("x", "y")], rings$ring), as.list))
pattern <- suppressWarnings(ppp(events$x, events$y, window = window))
# The bandwidth is chosen by the likelihood, on which the methods are scored. Repeated addresses would shrink it to nothing.
bandwidth <- suppressWarnings(bw.ppl(unique(pattern)))
image <- density(pattern, bandwidth, diggle = TRUE, positive = TRUE, dimyx = 512)
kernel <- safelookup(image, ppp(new$x, new$y, window = window, check = FALSE), warn = FALSE)
fit <- gam(count ~ s(x, y, k = 100), poisson, read.csv("cells"), offset = log(area), method = "REML")
write.csv(data.frame(kernel = kernel, gam = exp(predict(fit, new))), "found")
