# Fit spatiotemporal.cpp to the tables in the working folder. Run by spatiotemporal.py; compiling is not timed.
suppressMessages({library(TMB); library(Matrix)})
if (!file.exists(dynlib("spatiotemporal"))) compile("spatiotemporal.cpp", flags = "-O2 -g0", framework = "TMBad")
dyn.load(dynlib("spatiotemporal"))
cpu <- function() sum(proc.time()[1:2])

hauls <- read.csv("hauls.csv")
area <- read.csv("cells.csv")$area_nmi2
start <- read.csv("start.csv")
names <- c("to_hauls", "to_cells", "mass", "stiffness", "roughness")
data <- sapply(names, function(name) as(readMM(paste0(name, ".mtx")), "generalMatrix"))
data <- c(data, list(y = hauls$density, year = hauls$slot, area = numeric(0), scale = mean(hauls$density)))
beta <- as.vector(log(tapply(hauls$density, hauls$slot, mean)))
parameters <- c(list(beta = beta), as.list(start), list(
  spatial = numeric(ncol(data$mass)), yearly = matrix(0, ncol(data$mass), length(beta)), epsilon = numeric(0)
))
model <- function(...) MakeADFun(data, parameters, random = c("spatial", "yearly"), silent = TRUE, ...)

clock <- cpu()
object <- model()
best <- nlminb(object$par, object$fn, object$gr, control = list(iter.max = 1000, eval.max = 2000))
clock <- c(clock, fit = cpu())

hessian <- optimHess(best$par, object$fn, object$gr)
parameters <- object$env$parList(best$par, object$env$last.par.best)
data$area <- area
report <- sdreport(model(), par.fixed = best$par, hessian.fixed = hessian, getReportCovariance = FALSE)
clock <- c(clock, errors = cpu())

# The quick form of the epsilon method, as in sdmTMB. sdreport(bias.correct = TRUE) is far slower.
parameters$epsilon <- numeric(length(beta))
object <- model(intern = TRUE, inner.control = list(sparse = TRUE, lowrank = TRUE, trace = FALSE))
total <- tail(as.vector(object$gr(object$par)), length(beta))
clock <- c(clock, correction = cpu())

write.csv(data.frame(total = total, cv = report$sd), "index.csv", row.names = FALSE)
write.csv(data.frame(objective = best$objective, t(diff(clock))), "summary.csv", row.names = FALSE)
